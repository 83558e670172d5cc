/**
 * A session's socket to the device that drafts for it. Nothing that a device sends is trusted: each
 * frame is checked, and it may send one draft for each that it was asked for.
 */
import type { TokenStream } from "../../core/dispatch/answer.ts";
import {
  CLOSED,
  DEVICE_PROTOCOL,
  type FromDevice,
  fromDevice,
  MAX_DEVICE_FRAME_BYTES,
  type ToDevice,
} from "../../core/modes/device/device-frames.ts";
import type { DeviceEvent, DeviceStream } from "../../core/modes/device/device-relay.ts";
import { encodeFrame, FrameDecoder, FrameError } from "../../core/protocol/codec.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { type Received, receiveTokenStream } from "../common/remote-stream.ts";

/** At most this many requests for drafts stay open, which bounds a device's bursts. */
const MAX_CREDIT = 8;
/** Drafts that nobody asked for are dropped. After this many, so is the device. */
const MAX_UNASKED = 64;
/** The protocol allows 123 bytes. */
const MAX_REASON_LENGTH = 100;

export class DeviceSocket {
  readonly #state: DurableObjectState;
  #stream: DeviceStream | undefined;
  #credit = 0;
  #unasked = 0;

  constructor(state: DurableObjectState) {
    this.#state = state;
  }

  /** The runtime keeps the socket while an idle Session hibernates. */
  get #socket(): WebSocket | undefined {
    return this.#state.getWebSockets().find(({ readyState }) => readyState === WebSocket.OPEN);
  }

  /** The newest device replaces any other, as a reloaded page must. */
  accept(): Response {
    const [client, server] = Object.values(new WebSocketPair()) as [WebSocket, WebSocket];
    this.#socket?.close(CLOSED.replaced, "Another device drafts for this session now.");
    this.#state.acceptWebSocket(server);
    this.#unasked = 0;
    this.#announce();
    const headers = { "sec-websocket-protocol": DEVICE_PROTOCOL };
    return new Response(null, { status: 101, webSocket: client, headers });
  }

  /** Receives a Dispatcher's stream, sends the device its frames, and returns the other events. */
  tap(remote: Received): TokenStream {
    const stream = receiveTokenStream<DeviceEvent>(remote);
    this.#stream = stream;
    if (this.#socket) this.#announce();
    return { ...stream, events: this.#divert(stream) };
  }

  receive(socket: WebSocket, data: ArrayBuffer | string): void {
    if (socket.readyState !== WebSocket.OPEN) return;
    try {
      const draft = decode(data);
      if (this.#credit > 0) this.#stream?.tellOfDevice(draft);
      else if (++this.#unasked > MAX_UNASKED) throw new FrameError("Too many unasked drafts.");
      this.#credit = Math.max(0, this.#credit - 1);
    } catch (error) {
      const reason = errorMessage(error).replace(/[^ -~]/g, "?");
      this.close(CLOSED.badFrame, reason.slice(0, MAX_REASON_LENGTH), socket);
    }
  }

  close(code: number, reason: string, socket = this.#socket): void {
    if (socket && socket.readyState !== WebSocket.CLOSED) socket.close(code, reason);
    if (!this.#socket) this.#announce();
  }

  #announce(): void {
    this.#stream?.tellOfDevice({ type: "presence", isPresent: this.#socket !== undefined });
  }

  async *#divert(stream: DeviceStream): TokenStream["events"] {
    try {
      for await (const event of stream.events) {
        if (event.type === "device") this.#send(event.frame);
        else yield event;
      }
    } finally {
      if (this.#stream === stream) {
        this.#stream = undefined;
        this.#send({ type: "end" });
      }
    }
  }

  #send(frame: ToDevice): void {
    if (frame.type === "forecast" || (frame.type === "commit" && frame.want)) {
      this.#credit = Math.min(MAX_CREDIT, this.#credit + 1);
      this.#unasked = Math.max(0, this.#unasked - 1);
    }
    this.#socket?.send(encodeFrame(frame));
  }
}

function decode(data: ArrayBuffer | string): FromDevice {
  if (typeof data === "string" || data.byteLength > MAX_DEVICE_FRAME_BYTES)
    throw new FrameError(`A message must be binary, of ${MAX_DEVICE_FRAME_BYTES} bytes at most.`);
  const decoder = new FrameDecoder(fromDevice);
  const frames = decoder.push(new Uint8Array(data));
  decoder.end();
  if (frames.length !== 1) throw new FrameError("A message must hold one frame.");
  return frames[0]!;
}
