/** Calls to a backend that get one reply, such as tokenizing. Replies are matched by tag. */

import { type Failure, OutriderError } from "../protocol/errors.ts";
import type { DownFrame, UpFrame } from "../protocol/frames.ts";
import type { BackendClient } from "./backend-client.ts";
import type { TaggedFrame } from "./extensions.ts";

interface PendingCall {
  backend: BackendClient;
  tenant: string | undefined;
  expiresAt: number;
  resolve(reply: DownFrame): void;
  reject(error: OutriderError): void;
}

const TIMEOUT_MS = 30_000;
/** Half of what a backend's tokenizer queues, so that one tenant's calls leave room for others'. */
export const MAX_CALLS_PER_TENANT = 128;

export class BackendCalls {
  readonly #pending = new Map<number, PendingCall>();

  get size(): number {
    return this.#pending.size;
  }

  /** Resolves with the backend's reply, or rejects if that is an `error` frame. */
  send(
    backend: BackendClient,
    frame: UpFrame & { tag: number },
    now: number,
    tenant?: string,
  ): Promise<DownFrame> {
    const own = [...this.#pending.values()].filter((call) => call.tenant === tenant);
    if (tenant !== undefined && own.length >= MAX_CALLS_PER_TENANT)
      throw new OutriderError("overloaded", "Too much is being tokenized. Try again shortly.");
    const { promise, resolve, reject } = Promise.withResolvers<DownFrame>();
    backend.send(frame);
    this.#pending.set(frame.tag, { backend, tenant, expiresAt: now + TIMEOUT_MS, resolve, reject });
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
