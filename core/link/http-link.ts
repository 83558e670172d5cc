/** A link over plain requests: one long streamed response down, and coalesced POSTs up. */

import { concat, encodeFrame, FrameDecoder } from "../protocol/codec.ts";
import { errorMessage } from "../protocol/errors.ts";
import { downFrame, type UpFrame } from "../protocol/frames.ts";
import type { RequestGate } from "./request-gate.ts";
import {
  FRAMES_TYPE,
  LINK_ID_HEADER,
  LINK_PATH,
  type Link,
  type LinkListener,
} from "./transport.ts";

export interface HttpLinkOptions {
  fetch(url: string, init: RequestInit): Promise<Response>;
  headers: Record<string, string>;
  gate: RequestGate;
}

/** A body stops growing here. It is a copy of its frames, and a proxy may limit its size. */
const MAX_POST_BYTES = 2 ** 20;

export class HttpLink implements Link {
  readonly #url: string;
  readonly #listener: LinkListener;
  readonly #options: HttpLinkOptions;
  readonly #abort = new AbortController();
  #id: string | undefined;
  #outbox: Uint8Array[] = [];
  #postsInFlight = 0;
  #isPostQueued = false;

  constructor(url: string, listener: LinkListener, options: HttpLinkOptions) {
    this.#url = url + LINK_PATH;
    this.#listener = listener;
    this.#options = options;
    this.#read().then(
      () => this.#fail("the backend closed the link"),
      (error) => this.#fail(errorMessage(error)),
    );
  }

  send(frame: UpFrame): void {
    this.#outbox.push(encodeFrame(frame));
    this.#flush();
  }

  close(): void {
    this.#abort.abort();
  }

  async #read(): Promise<void> {
    const response = await this.#options.gate.pass({
      kind: "handshake",
      signal: this.#abort.signal,
      send: (signal) => this.#request(this.#url, { signal }),
    });
    this.#id = response.headers.get(LINK_ID_HEADER) ?? undefined;
    if (!this.#id || !response.body) throw new Error("the server is not an Outrider backend");
    const decoder = new FrameDecoder(downFrame);
    for await (const chunk of response.body) {
      if (this.#abort.signal.aborted) return;
      this.#listener.onFrames(decoder.push(chunk));
    }
  }

  /**
   * One POST at a time would add up to a round trip to every draft, so more may overlap while the
   * gate has room. They can then arrive out of order, which is safe, since frames carry absolute positions.
   */
  #flush(): void {
    const { gate } = this.#options;
    if (this.#isPostQueued || this.#outbox.length === 0) return;
    if (this.#postsInFlight > 0 && !gate.hasSpareRoom) return;
    this.#isPostQueued = true;
    this.#post().catch((error) => this.#fail(errorMessage(error)));
  }

  async #post(): Promise<void> {
    // Frames that are sent in one turn of the event loop share a request.
    await new Promise((resolve) => setTimeout(resolve));
    this.#postsInFlight++;
    // A POST that was preempted is sent again as it was. Its frames may then arrive twice.
    let body: Uint8Array<ArrayBuffer> | undefined;
    await this.#options.gate.pass({
      kind: "post",
      signal: this.#abort.signal,
      send: (signal) => {
        body ??= this.#takeBody();
        return this.#request(`${this.#url}/${this.#id}`, { method: "POST", body, signal });
      },
      bytes: () => body!.length,
    });
    this.#postsInFlight--;
    this.#flush();
  }

  /** As many of the frames that have gathered as fit one POST, and at least one. */
  #takeBody(): Uint8Array<ArrayBuffer> {
    let [count, bytes] = [0, 0];
    while (count < this.#outbox.length && bytes < MAX_POST_BYTES)
      bytes += this.#outbox[count++]!.length;
    this.#isPostQueued = false;
    return concat(this.#outbox.splice(0, count)) as Uint8Array<ArrayBuffer>;
  }

  async #request(url: string, init: RequestInit): Promise<Response> {
    const headers = { ...this.#options.headers, "content-type": FRAMES_TYPE };
    const response = await this.#options.fetch(url, { ...init, headers, redirect: "manual" });
    if (!response.ok) throw new Error(await readRefusal(response));
    return response;
  }

  #fail(reason: string): void {
    if (this.#abort.signal.aborted) return;
    this.close();
    this.#listener.onClose(reason);
  }
}

export async function readRefusal(response: Response): Promise<string> {
  return `HTTP ${response.status}: ${(await response.text()).slice(0, 200).trim()}`;
}
