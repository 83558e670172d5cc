import { errorMessage, OutriderError } from "../../core/protocol/errors.ts";
import { systemClock } from "../../core/util/clock.ts";
import { log } from "../../durable-objects/common/env.ts";

export interface ReadOptions {
  /** The object is asked again once its last reply, or failure, is this old. */
  freshMs: number;
  /** Whether to wait for a slow object even though there is an older value. */
  waitsForLoad?: boolean;
}

interface Lifetime {
  waitUntil(work: Promise<unknown>): void;
}

/** How long a request waits for a load when it could use the older value. */
const GRACE_MS = 1000;
/** A load is abandoned after this long. It may never settle, if the runtime ends its request. */
const TIMEOUT_MS = 10_000;

/**
 * Caches one value from a Durable Object for all the requests of an isolate. Concurrent requests share
 * one call, and while the object fails, its last value is served.
 */
export class IsolateCache<T> {
  readonly #name: string;
  readonly #staleMs: number;
  #entry: { value: T; at: number } | undefined;
  #loading: { settled: Promise<void>; startedAt: number } | undefined;
  #settledAt = Number.NEGATIVE_INFINITY;
  #error: unknown;

  /** A value is never served once it is `staleMs` old. */
  constructor(name: string, staleMs: number) {
    this.#name = name;
    this.#staleMs = staleMs;
  }

  async read(request: Lifetime, load: (last?: T) => Promise<T>, options: ReadOptions): Promise<T> {
    if (Date.now() - this.#settledAt >= options.freshMs) {
      if (!this.#loading || Date.now() - this.#loading.startedAt >= TIMEOUT_MS) {
        this.#loading = { settled: this.#load(load), startedAt: Date.now() };
        request.waitUntil(this.#loading.settled);
      }
      const { settled, startedAt } = this.#loading;
      const limitMs = this.#isUsable() && !options.waitsForLoad ? GRACE_MS : TIMEOUT_MS;
      await waitAtMost(settled, startedAt + limitMs - Date.now());
    }
    if (this.#isUsable()) return this.#entry!.value;
    const message = `The edge's ${this.#name} does not answer. Try again shortly.`;
    throw this.#error ?? new OutriderError("sequence_lost", message);
  }

  #isUsable(): boolean {
    return this.#entry !== undefined && Date.now() - this.#entry.at < this.#staleMs;
  }

  async #load(load: (last?: T) => Promise<T>): Promise<void> {
    const at = Date.now();
    try {
      const value = await load(this.#entry?.value);
      // An abandoned load may still finish after a newer one, and must not overwrite it.
      if (at >= (this.#entry?.at ?? 0)) this.#entry = { value, at };
      this.#error = undefined;
    } catch (error) {
      this.#error = error;
      log("warn", "object_unreachable", { object: this.#name, problem: errorMessage(error) });
    }
    this.#settledAt = Date.now();
    this.#loading = undefined;
  }
}

/**
 * Waits for `work`, up to a limit. The timer has a second purpose: the runtime cancels a request as hung
 * if all that it waits for is another request's I/O.
 */
function waitAtMost(work: Promise<void>, limitMs: number): Promise<void> | undefined {
  if (limitMs <= 0) return undefined;
  let cancel: () => void;
  const timeout = new Promise<void>((resolve) => {
    cancel = systemClock.after(limitMs, resolve);
  });
  return Promise.race([work, timeout]).finally(() => cancel());
}
