/** The running and waiting queues. Sequences are admitted and preempted only between steps. */

import type { FaultLog } from "../speculation/fault-log.ts";
import type { KvCacheManager } from "./kv-cache-manager.ts";
import type { Policies } from "./policies/policies.ts";
import { PrefixPlanner } from "./prefix-planner.ts";
import type { Sequence } from "./sequence.ts";

/** Room that each running sequence keeps for growth, so that a newcomer is not preempted at once. */
const HEADROOM_TOKENS = 16;

export class RequestQueues {
  /** Both are in order of arrival. */
  waiting: Sequence[] = [];
  running: Sequence[] = [];
  readonly prefixes: PrefixPlanner;
  readonly #kvCaches: KvCacheManager;
  readonly #maxRunning: number;
  readonly #policies: Policies;
  readonly #faults: FaultLog;

  constructor(kvCaches: KvCacheManager, maxRunning: number, policies: Policies, faults: FaultLog) {
    this.prefixes = new PrefixPlanner(kvCaches);
    this.#kvCaches = kvCaches;
    this.#maxRunning = maxRunning;
    this.#policies = policies;
    this.#faults = faults;
  }

  get isEmpty(): boolean {
    return this.running.length + this.waiting.length === 0;
  }

  /** `stableLength` is how much of its prompt a retry or the next turn will begin with. */
  add(sequence: Sequence, stableLength: number): void {
    this.prefixes.add(sequence, stableLength, this.running);
    this.waiting.push(sequence);
  }

  /** Removes ended sequences, and moves their caches to the prefix cache. */
  removeEnded(): void {
    for (const sequence of [...this.running, ...this.waiting]) {
      if (!sequence.isEnded) continue;
      sequence.speculator.close();
      if (sequence.cache) this.#kvCaches.retire(sequence.cache);
    }
    this.running = this.running.filter((sequence) => !sequence.isEnded);
    this.waiting = this.waiting.filter((sequence) => !sequence.isEnded);
  }

  /** Preempts sequences until the rest can grow by a token, and to admit a tenant that is under its share. */
  preempt(now: number): void {
    while (this.running.length > 1 && this.#kvCaches.available < this.running.length)
      this.#evict(this.#nextToEvict()!);

    const next = this.#nextToAdmit(this.waiting, this.running, now);
    while (next && !this.#hasRoomFor(next)) {
      const victim = this.#nextToEvict(next);
      if (!victim) break;
      this.#evict(victim);
    }
  }

  /** The sequence whose prefill is due first, leaving out those `taken`. It may still be waiting. */
  nextPrefill(now: number, taken: readonly Sequence[] = []): Sequence | undefined {
    const prefilling = this.running.filter((one) => !one.isDecoding && !taken.includes(one));
    const next = this.#nextToAdmit(this.waiting, this.running, now);
    if (next && this.#hasRoomFor(next)) prefilling.push(next);
    return this.#nextToAdmit(prefilling, [], now);
  }

  /** The sequence with the fewest tokens to prefill, if that is at most `limit` and it has room. */
  shortestPrefill(limit: number, taken: readonly Sequence[]): Sequence | undefined {
    const waiting = this.running.length < this.#maxRunning ? this.waiting : [];
    const shortest = (all: Sequence[]): Sequence | undefined => {
      let [best, fewest]: [Sequence | undefined, number] = [undefined, Math.floor(limit) + 1];
      for (const one of all) {
        if (one.isDecoding || taken.includes(one) || !this.#canPrefill(one)) continue;
        const uncached = this.prefixes.countUncached(one);
        if (uncached < fewest) [best, fewest] = [one, uncached];
      }
      return best;
    };
    const next = shortest(waiting);
    return shortest(next && this.#hasRoomFor(next) ? [...this.running, next] : this.running);
  }

  admit(sequence: Sequence): void {
    this.waiting.splice(this.waiting.indexOf(sequence), 1);
    this.running.push(sequence);
    this.prefixes.admit(sequence, this.waiting);
  }

  /** It cannot while its client is behind with its echoed prompt, or another computes its prefix. */
  #canPrefill(sequence: Sequence): boolean {
    return !sequence.echo?.isPaused && !this.prefixes.awaitsPrefix(sequence);
  }

  #nextToAdmit(all: Sequence[], running: Sequence[], now: number): Sequence | undefined {
    const ready = all.filter((sequence) => this.#canPrefill(sequence));
    return this.#faults.decide(
      () => this.#policies.nextToAdmit(ready, running, now),
      () => ready[0],
    );
  }

  #nextToEvict(rival?: Sequence): Sequence | undefined {
    return this.#faults.decide(
      () => this.#policies.nextToEvict(this.running, rival),
      () => (rival ? undefined : this.running.at(-1)),
    );
  }

  #hasRoomFor(sequence: Sequence): boolean {
    if (this.running.length >= this.#maxRunning) return false;
    const room = this.#kvCaches.available - HEADROOM_TOKENS * this.running.length;
    return sequence.tokenIds.length <= room || this.#kvCaches.lookUp(sequence).needed <= room;
  }

  /** Its cache stays in the prefix cache. Whatever is evicted from there is recomputed. */
  #evict(sequence: Sequence): void {
    this.running.splice(this.running.indexOf(sequence), 1);
    this.#kvCaches.retire(sequence.cache!);
    sequence.cache = undefined;
    this.waiting.unshift(sequence);
  }
}
