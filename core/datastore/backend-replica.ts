/**
 * A backend's replica of one datastore. It holds the newest part of the datastore's log that its
 * memory allows, and fetches what it lacks in the background. Drafts use what has been indexed.
 */
import type { Drafting, DraftSubject } from "../protocol/draft.ts";
import {
  type LearntWeights,
  LOG_SYMBOL_BYTES,
  type LogHead,
  type LogText,
  MAX_FETCH_SYMBOLS,
} from "../protocol/replica-frames.ts";
import type { CachedReplica, ReplicaCache } from "./replica-cache.ts";

/** A searchable range of a log. A change must finish before the next one starts. */
export interface LogIndex {
  open(subject: DraftSubject): Drafting;
  /** Later sequences start from these. Weights of another version are ignored. */
  setWeights(weights: LearntWeights): void;
  /** Adds text that comes just before or just after what the index holds. */
  add(from: number, to: number, text: Uint8Array): Promise<void>;
  dropBefore(position: number): Promise<void>;
}

/** Resolves to undefined if the edge does not supply the text. */
export type FetchText = (from: number, to: number) => Promise<LogText | undefined>;

export interface BackendReplicaOptions {
  cache: ReplicaCache;
  /** `maxPartLength` is the most symbols that the index may sort at once. */
  createIndex(maxPartLength: number): LogIndex;
  onError(error: unknown): void;
}

/** Three bytes of text and three of suffix array. */
const INDEX_SYMBOL_BYTES = 6;
/** A suffix array's positions have 24 bits, and two of them are for separators. */
const MAX_PART_LENGTH = 2 ** 24 - 2;
/** Twice the largest datastore, in case every document is one token. It fits one WASM memory. */
const MAX_LENGTH = 2 ** 27;
/** An index has a fixed cost too. Charging a least share of the budget limits how many there are. */
const MAX_INDEXES = 128;
/** Each batch is this many times what is held, so drafts improve early and little is sorted twice. */
const BATCH_GROWTH = 7;
/** A replica that is short of memory drops this share of its text at once, since that takes a sort. */
const TRIM_SHARE = 1 / 16;
/** A replica is complete while it lacks no more than the latest answers, which are on their way. */
const MAX_LAG = 2 ** 14;

export class BackendReplica implements CachedReplica {
  usedAt = 0;
  /** How many sequences may draft from it. */
  users = 0;
  isUnloaded = false;
  readonly #options: BackendReplicaOptions;
  readonly #maxPartLength: number;
  readonly #head = { start: 0, end: 0 };
  #index: LogIndex | undefined;
  /** The range of the log that is indexed. */
  #from = 0;
  #to = 0;
  /** Reaches the edge that last announced the head. It is absent after a failure. */
  #fetch: FetchText | undefined;
  #isSyncing = false;

  constructor(options: BackendReplicaOptions) {
    this.#options = options;
    // Sorting takes twice the memory of the result, so a part is at most a quarter of the budget.
    const quarter = Math.ceil(options.cache.budgetBytes / INDEX_SYMBOL_BYTES / 4);
    this.#maxPartLength = Math.min(MAX_PART_LENGTH, quarter);
    options.cache.add(this);
  }

  get isBusy(): boolean {
    return this.users > 0;
  }

  /** How many symbols are indexed. */
  get length(): number {
    return this.#to - this.#from;
  }

  get bytes(): number {
    return this.length * INDEX_SYMBOL_BYTES;
  }

  /** Absent while it holds no text. */
  get index(): LogIndex | undefined {
    return this.length > 0 ? this.#index : undefined;
  }

  /** Whether the edge has nothing to draft from that this replica lacks. */
  get isComplete(): boolean {
    const { start, end } = this.#head;
    if (this.length === 0) return start === end && !this.isUnloaded;
    return this.#from <= start && end - this.#to <= MAX_LAG && this.#fetch !== undefined;
  }

  /** Takes note of what the datastore holds, and starts to catch up. Heads may come in any order. */
  follow({ start, end }: LogHead, fetch: FetchText): void {
    // An edge that is behind cannot supply the newest text.
    if (end >= this.#head.end || !this.#fetch) this.#fetch = fetch;
    this.#head.start = Math.max(this.#head.start, start);
    this.#head.end = Math.max(this.#head.end, end);
    if (!this.#isSyncing) void this.#sync();
  }

  /** Only the cache calls this. */
  unload(): void {
    this.isUnloaded = true;
    this.#index = this.#fetch = undefined;
    this.#from = this.#to;
  }

  async #sync(): Promise<void> {
    this.#isSyncing = true;
    try {
      for (let work = this.#startNext(); work; work = this.#startNext()) await work;
    } catch (error) {
      if (!this.isUnloaded) this.#options.onError(error);
      this.#options.cache.unload(this);
    } finally {
      this.#isSyncing = false;
    }
  }

  /** Drops old text, or else loads new text, or else older text. Returns nothing once it is done. */
  #startNext(): Promise<void> | undefined {
    if (this.isUnloaded) return undefined;
    const { end } = this.#head;
    const floor = this.#claimMemory();
    if (this.#to <= floor) {
      this.#index = undefined;
      this.#from = this.#to = end;
    }
    if (this.#from < floor) return this.#dropBefore(floor);
    if (!this.#fetch) return undefined;
    const wanted = Math.max(MAX_FETCH_SYMBOLS, BATCH_GROWTH * this.length);
    const batch = Math.min(this.#maxPartLength, wanted);
    if (this.#to < end) return this.#load(this.#to, Math.min(end, this.#to + batch));
    if (this.#from > floor) return this.#load(Math.max(floor, this.#from - batch), this.#from);
    return undefined;
  }

  /** Claims memory for the whole log, and returns the oldest position that there is room for. */
  #claimMemory(): number {
    const { cache } = this.#options;
    const { start, end } = this.#head;
    if (end <= start) return end;
    const leastBytes = Math.floor(cache.budgetBytes / MAX_INDEXES);
    const wholeBytes = INDEX_SYMBOL_BYTES * Math.min(MAX_LENGTH, end - start);
    const allowedBytes = cache.allow(this, Math.max(leastBytes, wholeBytes));
    const room = Math.floor(allowedBytes / INDEX_SYMBOL_BYTES);
    if (allowedBytes < leastBytes || room === 0) return end;
    if (room >= end - start) return start;
    const step = Math.ceil(room * TRIM_SHARE);
    return Math.ceil((end - room) / step) * step;
  }

  async #dropBefore(position: number): Promise<void> {
    await this.#index!.dropBefore(position);
    if (!this.isUnloaded) this.#from = position;
  }

  /**
   * Fetches a range that adjoins what is held, nearest piece first, and indexes it. If a fetch
   * fails, what has arrived is kept, and the rest waits for the next head.
   */
  async #load(from: number, to: number): Promise<void> {
    const isOlder = from < this.#from;
    const text = new Uint8Array((to - from) * LOG_SYMBOL_BYTES);
    const offset = (position: number): number => (position - from) * LOG_SYMBOL_BYTES;
    let weights: LearntWeights | undefined;
    let [low, high] = isOlder ? [to, to] : [from, from];
    while (high - low < to - from) {
      const size = Math.min(MAX_FETCH_SYMBOLS, to - from - (high - low));
      const fetch = this.#fetch;
      const at = isOlder ? low - size : high;
      const reply = await fetch?.(at, at + size);
      if (this.isUnloaded) return;
      if (!reply && this.#fetch === fetch) this.#fetch = undefined;
      if (!reply) break;
      text.set(reply.text, offset(at));
      weights = reply.weights ?? weights;
      if (isOlder) low -= size;
      else high += size;
    }
    if (low === high) return;
    this.#index ??= this.#options.createIndex(this.#maxPartLength);
    if (weights) this.#index.setWeights(weights);
    await this.#index.add(low, high, text.subarray(offset(low), offset(high)));
    if (this.isUnloaded) return;
    this.#from = Math.min(this.#from, low);
    this.#to = Math.max(this.#to, high);
  }
}
