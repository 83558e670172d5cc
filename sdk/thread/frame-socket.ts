/** A WebSocket that carries frames. */
import type { z } from "zod";
import { protocolsWithKey } from "../../core/protocol/bearer-protocol.ts";
import { encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { APIError, ConnectionError } from "../errors.ts";
import type { Http } from "../http.ts";

export interface SocketOptions<In> {
  http: Http;
  /** Under `/v1`. */
  path: string;
  protocol: string;
  schema: z.ZodType<In>;
  onFrame(frame: In): void;
  onClose(code: number): void;
}

export class FrameSocket<In, Out extends object> {
  readonly opened: Promise<void>;
  readonly bytes = { sent: 0, received: 0 };
  #socket: WebSocket | undefined;
  #isClosed = false;

  constructor(options: SocketOptions<In>) {
    this.opened = this.#open(options);
  }

  async #open({
    http,
    path,
    protocol,
    schema,
    onFrame,
    onClose,
  }: SocketOptions<In>): Promise<void> {
    const url = http.baseURL + path;
    const ticket = await requestTicket(http, path);
    if (this.#isClosed) throw new ConnectionError(`The WebSocket at ${url} was closed.`);
    const socket = new WebSocket(url.replace(/^http/, "ws"), protocolsWithKey(protocol, ticket));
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
    await new Promise<void>((resolve, reject) => {
      socket.onerror = socket.onclose = () =>
        reject(new ConnectionError(`No WebSocket could be opened at ${url}.`));
      socket.onopen = () => {
        socket.onclose = ({ code }) => onClose(code);
        resolve();
      };
    });
  }

  send(frame: Out): void {
    if (this.#socket?.readyState !== WebSocket.OPEN) return;
    const bytes = encodeFrame(frame) as Uint8Array<ArrayBuffer>;
    this.bytes.sent += bytes.length;
    this.#socket.send(bytes);
  }

  close(): void {
    this.#isClosed = true;
    this.#socket?.close();
  }
}

/** A socket's credential can reach the server's logs, so it shows a one-use ticket for its key. */
async function requestTicket(http: Http, path: string): Promise<string | undefined> {
  if (!http.apiKey) return undefined;
  try {
    const call = { method: "POST", path: "/tickets", body: { path: `/v1${path}` } } as const;
    return (await http.json<{ ticket: string }>(call)).ticket;
  } catch (error) {
    // A server of release 0.1 has no tickets, and takes only the key.
    if (error instanceof APIError && error.code === "not_found") return http.apiKey;
    throw error;
  }
}
