/** Calls to a backend that get one reply, such as tokenizing. Replies are matched by tag. */

import { type Failure, OutriderError } from "../protocol/errors.ts";
import type { DownFrame, UpFrame } from "../protocol/frames.ts";
import type { BackendClient } from "./backend-client.ts";
import type { TaggedFrame } from "./extensions.ts";

interface PendingCall {
  backend: BackendClient;
  expiresAt: number;
  resolve(reply: DownFrame): void;
  reject(error: OutriderError): void;
}

const TIMEOUT_MS = 30_000;

export class BackendCalls {
  readonly #pending = new Map<number, PendingCall>();

  get size(): number {
    return this.#pending.size;
  }

  /** Resolves with the backend's reply, or rejects if that is an `error` frame. */
  send(backend: BackendClient, frame: UpFrame & { tag: number }, now: number): Promise<DownFrame> {
    const { promise, resolve, reject } = Promise.withResolvers<DownFrame>();
    backend.send(frame);
    this.#pending.set(frame.tag, { backend, expiresAt: now + TIMEOUT_MS, resolve, reject });
    return promise.finally(() => this.#pending.delete(frame.tag));
  }

  receive(backend: BackendClient, frame: TaggedFrame): void {
    const call = this.#pending.get(frame.tag);
    if (call?.backend !== backend) return;
    if (frame.type === "error") call.reject(OutriderError.from(frame.failure));
    else call.resolve(frame);
  }

  /** Rejects the calls that `isLost` selects. */
  fail(isLost: (call: PendingCall) => boolean, failure: Failure): void {
    for (const call of this.#pending.values()) {
      if (isLost(call)) call.reject(OutriderError.from(failure));
    }
  }
}
