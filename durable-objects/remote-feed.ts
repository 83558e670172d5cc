/** Carries a `Feed` from one object to another: events as a byte stream, and calls going back. */
import { RpcTarget } from "cloudflare:workers";
import type { Feed, FeedEvent } from "../core/edge/answer.ts";
import { encodeFrame, FrameDecoder } from "../core/link/codec.ts";
import type { DeviceNews } from "../core/link/device-frames.ts";

class FeedControl extends RpcTarget {
  readonly #feed: Feed;

  constructor(feed: Feed) {
    super();
    this.#feed = feed;
  }

  ack(position: number): void {
    this.#feed.ack(position);
  }

  tellOfDevice(news: DeviceNews): void {
    this.#feed.tellOfDevice?.(news);
  }

  /** The runtime calls this when the reader lets go, and also when the reader dies. */
  [Symbol.dispose](): void {
    this.#feed.cancel();
  }
}

export interface RemoteFeed {
  stream: ReadableStream<Uint8Array>;
  control: FeedControl;
}

interface Received extends Disposable {
  stream: ReadableStream<Uint8Array>;
  control: { ack(position: number): Promise<void>; tellOfDevice(news: DeviceNews): Promise<void> };
}

export function sendFeed(feed: Feed): RemoteFeed {
  const { readable, writable } = new IdentityTransformStream();
  const writer = writable.getWriter();
  const pump = async (): Promise<void> => {
    for await (const event of feed.events) await writer.write(encodeFrame(event));
    await writer.close();
  };
  pump().catch(feed.cancel);
  return { stream: readable, control: new FeedControl(feed) };
}

export function receiveFeed(remote: Received): Feed {
  const reader = remote.stream.getReader();
  let isCancelled = false;
  const release = (): void => {
    isCancelled = true;
    remote[Symbol.dispose]();
  };

  // After a release the sender ends the stream, so it is always read to its end.
  async function* events(): Feed["events"] {
    const decoder = new FrameDecoder<FeedEvent>();
    try {
      for (let next = await reader.read(); !next.done; next = await reader.read()) {
        yield* decoder.push(next.value);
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
    ack: (position) => void (isCancelled || remote.control.ack(position).catch(() => {})),
    tellOfDevice: (news) => void (isCancelled || remote.control.tellOfDevice(news).catch(() => {})),
    cancel: release,
  };
}
