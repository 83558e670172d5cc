/** Carries a `TokenStream` from one object to another: events as a byte stream, and calls going back. */
import { RpcTarget } from "cloudflare:workers";
import type { TokenStream, TokenStreamEvent } from "../../core/dispatch/answer.ts";
import type { FailoverOptions } from "../../core/dispatch/failover.ts";
import type { DeviceNews } from "../../core/modes/device/device-frames.ts";
import { encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { errorMessage, isOverloaded } from "../../core/protocol/errors.ts";
import { systemClock } from "../../core/util/clock.ts";
import { log } from "./env.ts";

class FeedControl extends RpcTarget {
  readonly #feed: TokenStream;

  constructor(feed: TokenStream) {
    super();
    this.#feed = feed;
  }

  ack(position: number, echoed?: number): void {
    this.#feed.ack(position, echoed);
  }

  tellOfDevice(news: DeviceNews): void {
    this.#feed.tellOfDevice?.(news);
  }

  /** The runtime calls this when the reader lets go, and also when the reader dies. */
  [Symbol.dispose](): void {
    this.#feed.cancel();
  }
}

export interface RemoteTokenStream {
  stream: ReadableStream<Uint8Array>;
  control: FeedControl;
}

interface Received extends Disposable {
  stream: ReadableStream<Uint8Array>;
  control: {
    ack(position: number, echoed?: number): Promise<void>;
    tellOfDevice(news: DeviceNews): Promise<void>;
  };
}

export function sendTokenStream(feed: TokenStream): RemoteTokenStream {
  const { readable, writable } = new IdentityTransformStream();
  const writer = writable.getWriter();
  const pump = async (): Promise<void> => {
    // Acknowledgements bound what is queued, and it takes a third of the memory as bytes.
    for await (const event of feed.events) writer.write(encodeEvent(event)).catch(feed.cancel);
    await writer.close();
  };
  pump().catch(feed.cancel);
  return { stream: readable, control: new FeedControl(feed) };
}

/** An event that the reader would refuse becomes the answer's end. */
function encodeEvent(event: TokenStreamEvent): Uint8Array {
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

export function receiveTokenStream(remote: Received): TokenStream {
  const reader = remote.stream.getReader();
  let isCancelled = false;
  const release = (): void => {
    isCancelled = true;
    remote[Symbol.dispose]();
  };

  // After a release the sender ends the stream, so it is always read to its end.
  async function* events(): TokenStream["events"] {
    const decoder = new FrameDecoder<TokenStreamEvent>();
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
    // A lost acknowledgement means a broken feed, which the stream reports.
    ack: (position, echoed) =>
      void (isCancelled || remote.control.ack(position, echoed).catch(() => {})),
    tellOfDevice: (news) => void (isCancelled || remote.control.tellOfDevice(news).catch(() => {})),
    cancel: release,
  };
}

/** How an answer is followed when its feeds come from another object. */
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
