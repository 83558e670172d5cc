/** A WebSocket that carries frames. */
import type { z } from "zod";
import { protocolsWithKey } from "../../core/link/bearer-protocol.ts";
import { encodeFrame, FrameDecoder } from "../../core/link/codec.ts";
import { ConnectionError } from "../errors.ts";

export interface SocketOptions<In> {
  url: string;
  protocol: string;
  apiKey: string | undefined;
  schema: z.ZodType<In>;
  onFrame(frame: In): void;
  onClose(code: number): void;
}

export class FrameSocket<In, Out extends object> {
  readonly opened: Promise<void>;
  readonly bytes = { sent: 0, received: 0 };
  readonly #socket: WebSocket;

  constructor({ url, protocol, apiKey, schema, onFrame, onClose }: SocketOptions<In>) {
    const socket = new WebSocket(url.replace(/^http/, "ws"), protocolsWithKey(protocol, apiKey));
    const decoder = new FrameDecoder(schema);
    this.#socket = socket;
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }: MessageEvent<ArrayBuffer>) => {
      this.bytes.received += data.byteLength;
      try {
        for (const frame of decoder.push(new Uint8Array(data))) onFrame(frame);
      } catch {
        socket.close();
      }
    };
    this.opened = new Promise((resolve, reject) => {
      socket.onerror = socket.onclose = () =>
        reject(new ConnectionError(`No WebSocket could be opened at ${url}.`));
      socket.onopen = () => {
        socket.onclose = ({ code }) => onClose(code);
        resolve();
      };
    });
  }

  send(frame: Out): void {
    if (this.#socket.readyState !== WebSocket.OPEN) return;
    const bytes = encodeFrame(frame) as Uint8Array<ArrayBuffer>;
    this.bytes.sent += bytes.length;
    this.#socket.send(bytes);
  }

  close(): void {
    this.#socket.close();
  }
}
