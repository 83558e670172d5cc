/** A link over one WebSocket, which costs no subrequest once it is open. */

import { type HttpLinkOptions, readRefusal } from "../../core/link/http-link.ts";
import { LINK_PATH, type Link, type LinkListener } from "../../core/link/transport.ts";
import { encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { downFrame, type UpFrame } from "../../core/protocol/frames.ts";

export class WebSocketLink implements Link {
  readonly #listener: LinkListener;
  readonly #connecting = new AbortController();
  #socket: WebSocket | undefined;
  #isClosed = false;

  constructor(url: string, listener: LinkListener, options: HttpLinkOptions) {
    this.#listener = listener;
    this.#open(url, options).catch((error) => this.#fail(errorMessage(error)));
  }

  /** Nothing is sent before the backend's greeting, so the socket is there by now. */
  send(frame: UpFrame): void {
    const bytes = encodeFrame(frame);
    try {
      this.#socket?.send(bytes);
    } catch (error) {
      queueMicrotask(() => this.#fail(errorMessage(error)));
    }
  }

  close(): void {
    this.#isClosed = true;
    if (!this.#socket) this.#connecting.abort();
    else if (this.#socket.readyState === WebSocket.OPEN) this.#socket.close(1000);
  }

  async #open(url: string, { fetch, headers, gate }: HttpLinkOptions): Promise<void> {
    const response = await gate.pass({
      kind: "handshake",
      signal: this.#connecting.signal,
      send: (signal) =>
        fetch(url.replace(/^ws/, "http") + LINK_PATH, {
          headers: { ...headers, upgrade: "websocket" },
          signal,
          redirect: "manual",
        }),
    });
    const socket = response.webSocket;
    if (!socket) throw new Error(await readRefusal(response));
    const decoder = new FrameDecoder(downFrame);
    this.#socket = socket;
    socket.binaryType = "arraybuffer";
    socket.addEventListener("close", () => this.#fail("the backend closed the link"));
    socket.addEventListener("error", () => this.#fail("the connection was lost"));
    socket.addEventListener("message", ({ data }) => {
      try {
        if (!this.#isClosed)
          this.#listener.onFrames(decoder.push(new Uint8Array(data as ArrayBuffer)));
      } catch (error) {
        this.#fail(errorMessage(error));
      }
    });
    socket.accept();
    if (this.#isClosed) this.close();
  }

  #fail(reason: string): void {
    if (this.#isClosed) return;
    this.close();
    this.#listener.onClose(reason);
  }
}
