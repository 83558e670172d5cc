/**
 * Accounts for the fixed KV budget, and keeps the prefix cache. A cache is live while its sequence
 * runs. After that it is idle, and stays until its room or its id is needed. A new cache is forked
 * from whichever cache of its scope, live or idle, has the longest prefix that it can use.
 *
 * A full page is charged once, and the rest of a cache is charged to that cache. So the charge is
 * never less than what the engine holds.
 */
import { countLiveTokens, PageLedger, type PageTable } from "./kv-cache/page-ledger.ts";
import { type Match, type Matches, RadixTree } from "./kv-cache/radix-tree.ts";
import { type CacheLimits, PAGE_TOKENS, prefixReuse, type Reuse, type Verifier } from "./model.ts";

export interface KvCache {
  readonly id: number;
  readonly scope: string;
  /** Exactly what the engine holds. Whoever adds to it calls `update` before anything else. */
  readonly tokens: number[];
  readonly table: PageTable;
  /** Tokens of room reserved for a prompt that is still in prefill. */
  reserved: number;
  /** Whether it is a copy of a cache in prefill, and not what a sequence left. */
  isCheckpoint: boolean;
}

/** The tokens that a new cache is for. */
export interface CacheRequest {
  readonly cacheScope: string;
  readonly tokenIds: readonly number[];
  /** How many of them may come from the prefix cache. */
  readonly reusableLength: number;
}

export interface PrefixLookup {
  /** How many tokens a new cache would start with. */
  cached: number;
  /** How many it shares with some cache. That is more than `cached` if a checkpoint is missing. */
  shared: number;
  /** The room that it would take from `available`. */
  needed: number;
}

export interface KvCacheOptions {
  verifier: Verifier;
  kvTokens: number;
  cacheLimits: CacheLimits;
  /** When ids run out, checkpoints are evicted only after the caches that sequences left. */
  prefersCheckpoints?: boolean;
}

/** Each idle cache keeps a list of its tokens, so this bounds the scheduler's own memory. */
const MAX_IDLE = 256;

export class KvCacheManager {
  readonly reuse: Reuse;
  readonly #options: KvCacheOptions;
  readonly #ledger = new PageLedger();
  /** By scope. */
  readonly #trees = new Map<string, RadixTree<KvCache>>();
  readonly #live = new Set<KvCache>();
  /** Least recently used first. */
  readonly #idle = new Set<KvCache>();
  #nextId = 0;

  constructor(options: KvCacheOptions) {
    this.#options = options;
    this.reuse = prefixReuse(options.cacheLimits);
  }

  /** The room that live caches leave. Idle caches do not count, as they can be evicted. */
  get available(): number {
    return this.#options.kvTokens - this.#ledger.liveTokens - countUnpaged(this.#live);
  }

  /** The room that all caches take, with what is reserved for prompts. */
  get charged(): number {
    return this.#ledger.tokens + countUnpaged(this.#live) + countUnpaged(this.#idle);
  }

  lookUp(request: CacheRequest): PrefixLookup {
    const matches = this.#match(request);
    const source = this.#chooseSource(matches);
    const paid = source ? countLiveTokens(source.entry.table, source.length) : 0;
    return {
      cached: source?.length ?? 0,
      shared: matches.longest?.length ?? 0,
      needed: request.tokenIds.length - paid,
    };
  }

  /** Starts a live cache from the longest usable prefix. What `lookUp` says it needs must be available. */
  acquire(request: CacheRequest): KvCache {
    const source = this.#chooseSource(this.#match(request));
    const cache = source ? this.#startFrom(source) : this.#startEmpty(request.cacheScope);
    cache.reserved = request.tokenIds.length;
    return cache;
  }

  /** Takes in the tokens that a step has added to a live cache. */
  update(cache: KvCache): void {
    this.#ledger.grow(cache.table, cache.tokens.length);
    const tree = this.#trees.get(cache.scope) ?? new RadixTree<KvCache>();
    this.#trees.set(cache.scope, tree);
    tree.set(cache, cache.tokens);
  }

  /** Keeps an idle copy of a live cache as it is now, if there is an id and room for one. */
  checkpoint(cache: KvCache): void {
    const { length } = cache.tokens;
    if (!this.#evictForId() || !this.#evictForRoom(length % PAGE_TOKENS)) return;
    const copy = this.#fork({ entry: cache, length }, this.#nextId++);
    copy.isCheckpoint = true;
    this.retire(copy);
  }

  /** Evicts idle caches until the live ones can grow by `tokens`. */
  makeRoom(tokens: number): void {
    this.#evictForRoom(tokens);
  }

  /** Moves a live cache to the prefix cache. */
  retire(cache: KvCache): void {
    this.#live.delete(cache);
    this.#ledger.retire(cache.table);
    cache.reserved = 0;
    this.#idle.add(cache);
    if (this.reuse === "none" || cache.tokens.length === 0) this.drop(cache);
    if (this.#idle.size > MAX_IDLE) this.drop(this.#idle.values().next().value!);
  }

  drop(cache: KvCache): void {
    this.#forget(cache);
    this.#options.verifier.release(cache.id);
  }

  dropCheckpoints(): void {
    for (const cache of this.#idle) if (cache.isCheckpoint) this.drop(cache);
  }

  #match({ cacheScope, tokenIds, reusableLength }: CacheRequest): Matches<KvCache> {
    if (this.reuse === "none") return {};
    return this.#trees.get(cacheScope)?.match(tokenIds, reusableLength) ?? {};
  }

  #chooseSource({ longest, whole }: Matches<KvCache>): Match<KvCache> | undefined {
    return this.reuse === "any" ? longest : whole;
  }

  #startEmpty(scope: string): KvCache {
    this.#evictForId();
    return this.#add(this.#nextId++, scope, [], this.#ledger.fork(undefined, 0));
  }

  /** An idle source is taken over if nothing would be lost with it, or if a copy does not fit. */
  #startFrom(source: Match<KvCache>): KvCache {
    const { entry, length } = source;
    const isIdle = this.#idle.has(entry);
    const isWhole = length === entry.tokens.length;
    if (isIdle && isWhole && this.reuse === "any") return this.#fork(source, entry.id);
    const hasId = this.#evictForId(entry);
    const hasRoom = this.#evictForRoom(length % PAGE_TOKENS, entry);
    if (isIdle && !(hasId && hasRoom)) return this.#fork(source, entry.id);
    // Under "any" the new cache holds the prefix from now on, so the source is left to age.
    if (this.reuse === "checkpoint" && this.#idle.delete(entry)) this.#idle.add(entry);
    return this.#fork(source, this.#nextId++);
  }

  /** A live cache with the source's prefix. If `id` is the source's own, it replaces the source. */
  #fork({ entry, length }: Match<KvCache>, id: number): KvCache {
    if (id !== entry.id || length < entry.tokens.length)
      this.#options.verifier.fork(entry.id, id, length);
    const table = this.#ledger.fork(entry.table, length);
    const cache = this.#add(id, entry.scope, entry.tokens.slice(0, length), table);
    if (id === entry.id) this.#forget(entry);
    return cache;
  }

  #add(id: number, scope: string, tokens: number[], table: PageTable): KvCache {
    const cache = { id, scope, tokens, table, reserved: 0, isCheckpoint: false };
    this.#live.add(cache);
    this.update(cache);
    return cache;
  }

  #forget(cache: KvCache): void {
    this.#live.delete(cache);
    this.#idle.delete(cache);
    this.#ledger.release(cache.table);
    const tree = this.#trees.get(cache.scope)!;
    tree.delete(cache);
    if (tree.isEmpty) this.#trees.delete(cache.scope);
  }

  /** Returns whether `tokens` more now fit. */
  #evictForRoom(tokens: number, kept?: KvCache): boolean {
    const fits = (): boolean => this.charged + tokens <= this.#options.kvTokens;
    for (const cache of this.#idle) {
      if (fits()) return true;
      if (cache !== kept) this.drop(cache);
    }
    return fits();
  }

  /** Returns whether one more cache can now exist. */
  #evictForId(kept?: KvCache): boolean {
    const { cacheLimits, prefersCheckpoints } = this.#options;
    if (this.#live.size + this.#idle.size < cacheLimits.caches) return true;
    const others = [...this.#idle].filter((cache) => cache !== kept);
    const victim = others.find((cache) => !(prefersCheckpoints && cache.isCheckpoint)) ?? others[0];
    if (victim) this.drop(victim);
    return victim !== undefined;
  }
}

/** The tokens, held or reserved, that are not in a full page. */
function countUnpaged(caches: Iterable<KvCache>): number {
  let total = 0;
  for (const { tokens, reserved, table } of caches)
    total += Math.max(tokens.length, reserved) - PAGE_TOKENS * table.pages.length;
  return total;
}
