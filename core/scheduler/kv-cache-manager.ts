/**
 * Accounts for the fixed KV budget, and keeps finished caches as a prefix cache. A shared prefix is
 * counted once for each holder, so the engine never has less room than is counted here.
 */
import { type CacheLimits, prefixReuse, type Verifier } from "./model.ts";

export interface KvCache {
  readonly id: number;
  readonly scope: string;
  /** Exactly what the engine holds. */
  readonly tokens: number[];
  /** Tokens of room reserved for a prompt that is still in prefill. */
  reserved: number;
}

/** Bounds the search for a prefix. */
const MAX_IDLE = 256;

export class KvCacheManager {
  readonly #verifier: Verifier;
  readonly #kvTokens: number;
  readonly #cacheLimits: CacheLimits;
  readonly #live = new Set<KvCache>();
  /** Least recently used first. */
  readonly #idle = new Set<KvCache>();
  #nextId = 0;

  constructor(verifier: Verifier, kvTokens: number, cacheLimits: CacheLimits) {
    this.#verifier = verifier;
    this.#kvTokens = kvTokens;
    this.#cacheLimits = cacheLimits;
  }

  /** The room that live caches leave. Idle caches do not count, as they can be evicted. */
  get available(): number {
    return this.#kvTokens - countTokens(this.#live);
  }

  /** Allocates a cache for `tokens`, starting from the longest cached prefix, up to `reusable` long. */
  acquire(scope: string, tokens: readonly number[], reusable: number): KvCache {
    let [source, shared]: [KvCache | undefined, number] = [undefined, 0];
    for (const cache of [...this.#live, ...this.#idle]) {
      const length = cache.scope === scope ? commonPrefix(cache.tokens, tokens, reusable) : 0;
      const reuse = prefixReuse(this.#cacheLimits);
      const canShare = reuse === "any" || (reuse !== "none" && length === cache.tokens.length);
      if (length > shared && canShare) [source, shared] = [cache, length];
    }
    for (const cache of this.#idle) {
      if (this.#live.size + this.#idle.size < this.#cacheLimits.caches) break;
      if (cache !== source) this.drop(cache);
    }
    const id = this.#nextId++;
    const cache = { id, scope, tokens: tokens.slice(0, shared), reserved: tokens.length };
    this.#live.add(cache);
    if (source) this.#verifier.fork(source.id, id, shared);
    // The new cache takes the place of one that it mostly contains.
    if (source && this.#idle.has(source) && shared >= 0.75 * source.tokens.length)
      this.drop(source);
    return cache;
  }

  /** Evicts idle caches until the live ones can grow by `tokens`. */
  makeRoom(tokens: number): void {
    let excess = countTokens(this.#idle) + tokens - this.available;
    for (const cache of this.#idle) {
      if (excess <= 0 && this.#idle.size <= MAX_IDLE) break;
      excess -= cache.tokens.length;
      this.drop(cache);
    }
  }

  /** Moves a cache to the prefix cache, where it stays until its room is needed. */
  retire(cache: KvCache): void {
    this.#live.delete(cache);
    cache.reserved = 0;
    this.#idle.add(cache);
  }

  drop(cache: KvCache): void {
    this.#live.delete(cache);
    this.#idle.delete(cache);
    this.#verifier.release(cache.id);
  }
}

function countTokens(caches: Iterable<KvCache>): number {
  let size = 0;
  for (const cache of caches) size += Math.max(cache.tokens.length, cache.reserved);
  return size;
}

function commonPrefix(a: readonly number[], b: readonly number[], limit: number): number {
  let length = 0;
  while (length < limit && length < a.length && a[length] === b[length]) length++;
  return length;
}
