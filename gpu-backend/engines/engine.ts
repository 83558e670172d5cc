import type { CacheLimits } from "../../core/scheduler/model.ts";
import type { HeadDraft, HeadRequest } from "../../core/speculation/head-draft.ts";
import type { RowLogits } from "../../wasm/verify-tree.ts";

/** One sequence's rows in a packed batch: a tree of tokens that continues a cache. */
export interface EngineInput {
  cache: number;
  tokens: readonly number[];
  /** Each row's parent, which comes before it. The first row's is the end of the cache. */
  parents: readonly number[];
  /** Logits are wanted from this row on. */
  firstLogitRow: number;
  /** How many of the last rows are drafts. The others are all kept, or the cache is released. */
  draftRows?: number;
}

/** Asks for a draft that continues `cache` and then `token`, which the cache does not hold yet. */
export interface HeadInput extends HeadRequest {
  cache: number;
  token: number;
}

export interface EngineLimits {
  vocabSize: number;
  /** The most tokens that one cache can hold. */
  contextLength: number;
  /** The most tokens that all caches and a pass's rows can hold together. */
  kvTokens: number;
  cacheLimits: CacheLimits;
}

/** Runs the model. A cache is named by a number of the caller's choosing, and starts empty. */
export interface Engine {
  readonly limits: EngineLimits;
  /** One pass, which changes no cache. Returns each part's wanted logits, valid until the next. */
  forward(parts: readonly EngineInput[]): Promise<Float32Array[]>;
  /**
   * The same pass, on an engine that can leave a row's logits uncomputed until they are asked for.
   * A row's logits are valid until another row's are asked for.
   */
  forwardLazily?(parts: readonly EngineInput[]): Promise<RowLogits[]>;
  /** Appends one path of the last pass, given as rows of its part, to that part's cache. */
  keep(cache: number, rows: readonly number[]): void;
  /** Drafts with the model's own head. It is called at most once a pass, after every `keep`. */
  draft?(inputs: readonly HeadInput[]): HeadDraft[];
  /** Makes `target` hold the first `length` tokens of `source`. They may be the same cache. */
  fork(source: number, target: number, length: number): void;
  release(cache: number): void;
  close(): Promise<void>;
}

export interface OpenedEngine {
  engine: Engine;
  /** Where it computes, and anything else that its operator should know. */
  device: string;
  notices: string[];
  /** The outcome of comparing it with one plain sequence at start-up, if it was compared. */
  trial?: EngineTrial;
}

export interface EngineTrial {
  /** The length of the trial's sequence. */
  tokens: number;
  checks: TrialCheck[];
}

export interface TrialCheck {
  name: "batching" | "drafts" | "reuse";
  /** The largest difference from the plain sequence's logits. */
  gap: number;
  passed: boolean;
}

/** The flags that size every engine. */
export interface Sizing {
  threads: number;
  maxRunning: number;
  kvCacheMb?: number;
  contextSize?: number;
}

export const MIN_CONTEXT = 128;
export const DEFAULT_MAX_RUNNING = 32;
const DEFAULT_KV_CACHE_MB = 1024;

export function kvTokensIn(kvCacheMb: number | undefined, bytesPerToken: number): number {
  const tokens = Math.floor(((kvCacheMb ?? DEFAULT_KV_CACHE_MB) * 2 ** 20) / bytesPerToken);
  if (tokens >= MIN_CONTEXT) return tokens;
  const neededMb = Math.ceil((MIN_CONTEXT * bytesPerToken) / 2 ** 20);
  throw new Error(`This model needs --kv-cache-mb ${neededMb} at least.`);
}

/** A context that was asked for must fit. The model's own is shortened until it does. */
export function chooseContextLength(
  { contextSize }: Sizing,
  trained: number,
  kvTokens: number,
): number {
  if (contextSize === undefined) return Math.min(trained, kvTokens);
  if (contextSize > trained)
    throw new Error(`--context-size can be ${trained} at most, which the model was trained for.`);
  if (contextSize > kvTokens)
    throw new Error(
      `The KV cache holds ${kvTokens} tokens. Raise --kv-cache-mb, or lower --context-size.`,
    );
  return contextSize;
}
