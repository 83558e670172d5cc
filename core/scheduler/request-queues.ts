/** Which sequences hold a cache, and which wait for one. Caches change hands only between steps. */

import type { FaultLog } from "../speculation/fault-log.ts";
import type { KvCacheManager } from "./kv-cache-manager.ts";
import type { Policies } from "./policies/policies.ts";
import type { Sequence } from "./sequence.ts";

/** Room that each running sequence keeps for growth, so that a newcomer is not preempted at once. */
const HEADROOM_TOKENS = 16;

export class RequestQueues {
  /** Both are in order of arrival. */
  waiting: Sequence[] = [];
  running: Sequence[] = [];
  readonly #ledger: KvCacheManager;
  readonly #maxRunning: number;
  readonly #parts: Policies;
  readonly #faults: FaultLog;

  constructor(ledger: KvCacheManager, maxRunning: number, parts: Policies, faults: FaultLog) {
    this.#ledger = ledger;
    this.#maxRunning = maxRunning;
    this.#parts = parts;
    this.#faults = faults;
  }

  /** Clears away ended sequences, and says whether any others are left. */
  sweep(): boolean {
    for (const sequence of [...this.running, ...this.waiting]) {
      if (!sequence.isEnded) continue;
      sequence.speculator.close();
      if (sequence.cache) this.#ledger.retire(sequence.cache);
    }
    this.running = this.running.filter((sequence) => !sequence.isEnded);
    this.waiting = this.waiting.filter((sequence) => !sequence.isEnded);
    return this.running.length + this.waiting.length > 0;
  }

  /** Some give up their caches: until the rest can grow, and for a tenant that is crowded out. */
  preempt(now: number): void {
    while (this.running.length > 1 && this.#ledger.available < this.running.length)
      this.#evict(this.#nextToEvict()!);

    const next = this.#nextToAdmit(this.waiting, this.running, now);
    while (next && !this.#hasRoomFor(next)) {
      const victim = this.#nextToEvict(next);
      if (!victim) break;
      this.#evict(victim);
    }
  }

  /** The sequence whose prompt is most due, leaving out those `taken`. It may still be waiting. */
  nextPrompt(now: number, taken: readonly Sequence[] = []): Sequence | undefined {
    const reading = this.running.filter((one) => !one.isDecoding && !taken.includes(one));
    const next = this.#nextToAdmit(this.waiting, this.running, now);
    if (next && this.#hasRoomFor(next)) reading.push(next);
    return this.#nextToAdmit(reading, [], now);
  }

  admit(sequence: Sequence): void {
    const { generation, known, reusable } = sequence;
    sequence.admit(this.#ledger.acquire(generation.cacheScope, known, reusable));
    this.waiting.splice(this.waiting.indexOf(sequence), 1);
    this.running.push(sequence);
  }

  /** A sequence whose client is not reading has no use for a turn. */
  #nextToAdmit(all: Sequence[], running: Sequence[], now: number): Sequence | undefined {
    const able = all.filter((sequence) => !sequence.echo?.isPaused);
    return this.#faults.decide(
      () => this.#parts.nextToAdmit(able, running, now),
      () => able[0],
    );
  }

  #nextToEvict(rival?: Sequence): Sequence | undefined {
    return this.#faults.decide(
      () => this.#parts.nextToEvict(this.running, rival),
      () => (rival ? undefined : this.running.at(-1)),
    );
  }

  #hasRoomFor({ known }: Sequence): boolean {
    const needed = known.length + HEADROOM_TOKENS * this.running.length;
    return this.running.length < this.#maxRunning && this.#ledger.available >= needed;
  }

  /** Its cache stays until the room is needed. What is lost of it will be computed again. */
  #evict(sequence: Sequence): void {
    this.running.splice(this.running.indexOf(sequence), 1);
    this.#ledger.retire(sequence.cache!);
    sequence.cache = undefined;
    this.waiting.unshift(sequence);
  }
}
