/** One sequence's share of a packed batch: a tree of tokens that continues a cache. */
export interface BatchPart {
  cache: number;
  tokens: readonly number[];
  /** Each row's parent, which comes before it. The first row's is the end of the cache. */
  parents: readonly number[];
  /** Logits are wanted from this row on. */
  firstLogitRow: number;
}

export interface EngineLimits {
  vocabSize: number;
  /** The most tokens that one cache can hold. */
  contextLength: number;
  /** The most tokens that all caches can hold together. */
  kvTokens: number;
}

/** Runs the model. A cache is named by a number of the caller's choosing, and starts empty. */
export interface Engine {
  readonly limits: EngineLimits;
  /** One pass. Returns each part's wanted logits, row after row, and changes no cache. */
  forward(parts: readonly BatchPart[]): Promise<Float32Array[]>;
  /** Appends one path of the last pass, given as rows of its part, to that part's cache. */
  keep(cache: number, rows: readonly number[]): void;
  /** Makes `target` hold the first `length` tokens of `source`. They may be the same cache. */
  fork(source: number, target: number, length: number): void;
  release(cache: number): void;
}
