/**
 * Arranges prefills so that a prefix is computed once. A waiting sequence whose next tokens another
 * is about to compute stays waiting, and forks them afterwards. On an engine that forks only whole
 * caches, this also chooses the lengths at which a prefill stops to leave a checkpoint.
 */
import { countMatching } from "./kv-cache/radix-tree.ts";
import type { KvCache, KvCacheManager } from "./kv-cache-manager.ts";
import { PAGE_TOKENS } from "./model.ts";
import type { Sequence } from "./sequence.ts";

interface Plan {
  /** How much of its prompt a retry or the next turn will begin with. */
  readonly stableLength: number;
  /** While it waits: how many tokens it is expected to have to compute. */
  uncached?: number;
  /** While it waits: the prefill that will have its first `length` tokens. */
  awaited?: { leader: Sequence; cache: KvCache; length: number };
  /** While it runs: the lengths at which to checkpoint its cache. */
  checkpoints: number[];
}

/** A checkpoint takes a cache id and a step, so one for a shared prefix must save this many tokens. */
const MIN_CHECKPOINT_GAIN = 32;

export class PrefixPlanner {
  readonly #kvCaches: KvCacheManager;
  readonly #plans = new WeakMap<Sequence, Plan>();

  constructor(kvCaches: KvCacheManager) {
    this.#kvCaches = kvCaches;
  }

  add(sequence: Sequence, stableLength: number, running: readonly Sequence[]): void {
    this.#plans.set(sequence, { stableLength, checkpoints: [] });
    for (const leader of running) this.#offerPrefix(leader, sequence);
  }

  /** Gives a sequence its cache. Those still `waiting` may then wait for its prefill. */
  admit(sequence: Sequence, waiting: readonly Sequence[]): void {
    const { stableLength } = this.#plans.get(sequence)!;
    const checkpoints = this.#kvCaches.reuse === "checkpoint" ? [stableLength] : [];
    this.#plans.set(sequence, { stableLength, checkpoints });
    const { cached, shared } = this.#kvCaches.lookUp(sequence);
    sequence.admit(this.#kvCaches.acquire(sequence));
    if (shared - cached >= MIN_CHECKPOINT_GAIN) this.#planCheckpoint(sequence, shared);
    for (const follower of waiting) this.#offerPrefix(sequence, follower);
  }

  awaitsPrefix(sequence: Sequence): boolean {
    const { awaited } = this.#plans.get(sequence)!;
    if (!awaited) return false;
    const { leader, cache, length } = awaited;
    return !leader.isEnded && leader.cache === cache && cache.tokens.length < length;
  }

  /** How many tokens it has yet to compute. For a waiting sequence this is looked up only once. */
  countUncached(sequence: Sequence): number {
    const { tokenIds, cache } = sequence;
    if (cache) return tokenIds.length - cache.tokens.length;
    const plan = this.#plans.get(sequence)!;
    plan.uncached ??= tokenIds.length - this.#kvCaches.lookUp(sequence).cached;
    return plan.uncached;
  }

  /** The most tokens that its next chunk may have without passing a checkpoint. */
  limitChunk(sequence: Sequence): number {
    const cached = sequence.cache!.tokens.length;
    const ahead = this.#plans.get(sequence)!.checkpoints.filter((length) => length > cached);
    return Math.min(...ahead) - cached;
  }

  /** Takes in the tokens that a step has added to these sequences' caches, and leaves checkpoints. */
  update(sequences: readonly Sequence[]): void {
    for (const { cache } of sequences) if (cache) this.#kvCaches.update(cache);
    for (const sequence of sequences) {
      const { cache } = sequence;
      if (cache && this.#plans.get(sequence)!.checkpoints.includes(cache.tokens.length))
        this.#kvCaches.checkpoint(cache);
    }
  }

  /** Has `follower` wait if `leader` has yet to compute at least a page that the two share. */
  #offerPrefix(leader: Sequence, follower: Sequence): void {
    const { cache, tokenIds } = leader;
    // An echoed prompt pauses when its client falls behind, and would then hold up its followers.
    if (!cache || leader.isDecoding || leader.echo || this.#kvCaches.reuse === "none") return;
    if (follower.cacheScope !== leader.cacheScope) return;
    const plan = this.#plans.get(follower)!;
    const awaited = this.awaitsPrefix(follower) ? plan.awaited!.length : 0;
    const least = Math.max(cache.tokens.length, awaited) + PAGE_TOKENS;
    if (tokenIds[least - 1] !== follower.tokenIds[least - 1]) return;
    const length = countMatching(tokenIds, follower.tokenIds, 0, follower.reusableLength);
    if (length < least) return;
    plan.awaited = { leader, cache, length };
    plan.uncached = undefined;
    this.#planCheckpoint(leader, length);
  }

  #planCheckpoint(sequence: Sequence, length: number): void {
    if (this.#kvCaches.reuse !== "checkpoint") return;
    const { checkpoints } = this.#plans.get(sequence)!;
    const isNear = (other: number): boolean =>
      other <= length && length - other < MIN_CHECKPOINT_GAIN;
    if (!checkpoints.some(isNear)) checkpoints.push(length);
  }
}
