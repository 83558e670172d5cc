/** Carries a `TokenStream` from one object to another: events as a byte stream, and calls going back. */
import { RpcTarget } from "cloudflare:workers";
import type { OutcomeEvent, TokenStream } from "../../core/dispatch/answer.ts";
import type { FailoverOptions } from "../../core/dispatch/failover.ts";
import type { DeviceNews } from "../../core/modes/device/device-frames.ts";
import { encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { errorMessage, isOverloaded } from "../../core/protocol/errors.ts";
import { systemClock } from "../../core/util/clock.ts";
import { log } from "./env.ts";

/** A session's device sends its news through the stream of the turn that it drafts for. */
type Sent = TokenStream<object> & { tellOfDevice?(news: DeviceNews): void };

class StreamControl extends RpcTarget {
  readonly #stream: Sent;

  constructor(stream: Sent) {
    super();
    this.#stream = stream;
  }

  ack(position: number, echoed?: number): void {
    this.#stream.ack(position, echoed);
  }

  tellOfDevice(news: DeviceNews): void {
    this.#stream.tellOfDevice?.(news);
  }

  /** The runtime calls this when the reader disposes of its stub, and also when the reader dies. */
  [Symbol.dispose](): void {
    this.#stream.cancel();
  }
}

export interface RemoteTokenStream {
  stream: ReadableStream<Uint8Array>;
  control: StreamControl;
}

export interface Received extends Disposable {
  stream: ReadableStream<Uint8Array>;
  control: {
    ack(position: number, echoed?: number): Promise<void>;
    tellOfDevice(news: DeviceNews): Promise<void>;
  };
}

export function sendTokenStream(stream: Sent): RemoteTokenStream {
  const { readable, writable } = new IdentityTransformStream();
  const writer = writable.getWriter();
  const pump = async (): Promise<void> => {
    // Writes are not awaited: acknowledgements bound the queue, and bytes take less memory than events.
    for await (const event of stream.events) writer.write(encodeEvent(event)).catch(stream.cancel);
    await writer.close();
  };
  pump().catch(stream.cancel);
  return { stream: readable, control: new StreamControl(stream) };
}

/** An event that the reader would refuse becomes the answer's end. */
function encodeEvent(event: object): Uint8Array {
  try {
    return encodeFrame(event);
  } catch (error) {
    const message = `A part of the answer cannot be sent. ${errorMessage(error)}`;
    return encodeFrame({ type: "error", failure: { code: "request_too_large", message } });
  }
}

/** A stream breaks when its object or the way to it is lost, but its error is not marked as such. */
function rethrowAsRetryable(cause: unknown): never {
  const flags = { retryable: true, overloaded: isOverloaded(cause) };
  throw Object.assign(new Error(errorMessage(cause), { cause }), flags);
}

export function receiveTokenStream<Extra = never>(
  remote: Received,
): TokenStream<Extra> & { tellOfDevice(news: DeviceNews): void } {
  const reader = remote.stream.getReader();
  let isCancelled = false;
  const release = (): void => {
    isCancelled = true;
    remote[Symbol.dispose]();
  };

  // After a release the sender ends the stream, so it is always read to its end.
  async function* events(): TokenStream<Extra>["events"] {
    const decoder = new FrameDecoder<OutcomeEvent | Extra>();
    try {
      for (;;) {
        const { done, value } = await reader.read().catch(rethrowAsRetryable);
        if (done) return;
        yield* decoder.push(value);
      }
    } finally {
      release();
      reader.releaseLock();
      remote.stream.pipeTo(new WritableStream()).catch(() => {});
    }
  }

  return {
    events: events(),
    // A lost acknowledgement means a broken stream, which the stream reports.
    ack: (position, echoed) =>
      void (isCancelled || remote.control.ack(position, echoed).catch(() => {})),
    tellOfDevice: (news) => void (isCancelled || remote.control.tellOfDevice(news).catch(() => {})),
    cancel: release,
  };
}

/** The clock and logging for an answer whose streams come from another object. */
export function failoverOptions(
  object: "Session" | "Dispatcher",
  requestId: string,
): Pick<FailoverOptions, "clock" | "random" | "onFailure"> {
  return {
    clock: systemClock,
    random: Math.random,
    onFailure(problem, willRetry) {
      const fields = { request_id: requestId, object, problem };
      if (willRetry) log("warn", "answer_reopened", fields);
      else log("error", "answer_lost", fields);
    },
  };
}
