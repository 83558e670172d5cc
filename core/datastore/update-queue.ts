/**
 * Batches the finished answers that one Dispatcher sends to one Datastore. The Datastore sets the
 * pace from how many Dispatchers use it, so its load is bounded however many answers there are.
 */
import { type Clock, sleep } from "../util/clock.ts";

/** Finished answers, with the weights that they taught the drafter. */
export interface DatastoreUpdate {
  /** Answers that began before an erasure are not kept. */
  epoch: string | undefined;
  documents: Uint32Array[];
  weights: ArrayBuffer | undefined;
}

/** What each Dispatcher may ask of a Datastore. */
export interface Pace {
  /** The least time between two updates, and between two polls. */
  intervalMs: number;
  tokensPerMs: number;
}

const MIN_INTERVAL_MS = 100;
/** So a Datastore gets at most 50 updates a second, from all Dispatchers together. */
const INTERVAL_MS_PER_DISPATCHER = 20;
/** What a Datastore stores, which it must sort several times over. */
const MAX_STORED_TOKENS_PER_MS = 50;
/** Every Dispatcher reads back what is stored. This bounds the sum of those reads. */
const MAX_READ_TOKENS_PER_MS = 1000;
/** Answers are left out while a Dispatcher is this far over its share of tokens. */
const MAX_BACKLOG_MS = 10_000;

export function choosePace(dispatchers: number): Pace {
  const stored = Math.min(MAX_STORED_TOKENS_PER_MS, MAX_READ_TOKENS_PER_MS / dispatchers);
  return {
    intervalMs: Math.max(MIN_INTERVAL_MS, INTERVAL_MS_PER_DISPATCHER * dispatchers),
    tokensPerMs: stored / dispatchers,
  };
}

export class UpdateQueue {
  pace = choosePace(1);
  readonly #clock: Clock;
  readonly #send: (update: DatastoreUpdate) => Promise<void>;
  #next: DatastoreUpdate | undefined;
  #queuedTokens = 0;
  #readyAt = Number.NEGATIVE_INFINITY;
  #isSending = false;

  /** `send` must not reject. */
  constructor(clock: Clock, send: (update: DatastoreUpdate) => Promise<void>) {
    this.#clock = clock;
    this.#send = send;
  }

  /** The answer leaves at once after a quiet spell, and otherwise with the next batch. */
  add(epoch: string | undefined, answer: readonly number[], weights?: Uint8Array): void {
    const { intervalMs, tokensPerMs } = this.pace;
    const waitMs = Math.max(0, this.#readyAt - this.#clock.now() - intervalMs);
    if (waitMs + this.#queuedTokens / tokensPerMs > MAX_BACKLOG_MS) return;
    this.#next ??= { epoch, documents: [], weights: undefined };
    this.#next.epoch ??= epoch;
    this.#next.documents.push(Uint32Array.from(answer));
    if (weights) this.#next.weights = weights.slice().buffer;
    this.#queuedTokens += answer.length;
    if (!this.#isSending) void this.#sendAll();
  }

  clear(): void {
    this.#next = undefined;
    this.#queuedTokens = 0;
  }

  async #sendAll(): Promise<void> {
    this.#isSending = true;
    while (this.#next) {
      const waitMs = this.#readyAt - this.#clock.now();
      if (waitMs > 0) await sleep(this.#clock, waitMs);
      const update = this.#next;
      if (!update) break;
      const { intervalMs, tokensPerMs } = this.pace;
      this.#readyAt = this.#clock.now() + Math.max(intervalMs, this.#queuedTokens / tokensPerMs);
      this.clear();
      await this.#send(update);
    }
    this.#isSending = false;
  }
}
