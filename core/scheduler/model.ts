/** What the backend's logic asks of a model. `gpu-backend/` provides it. */
import type { Draft, Forecast, Hint } from "../protocol/draft.ts";
import type { Input, Sampling } from "../protocol/generation.ts";
import type { TokenCounts } from "./token-counts.ts";

export interface Vocabulary {
  size: number;
  /** A special token gives its name. */
  bytesOf(token: number): Uint8Array;
  /** Special tokens add nothing to an answer's text. */
  isSpecial(token: number): boolean;
  endsText(token: number): boolean;
}

export interface Tokenizing {
  /** Never empty. Refuses, with an `OutriderError`, what the model cannot take. */
  encodePrompt(input: Input): Promise<number[]>;
  /** As plain text: no special token is added or recognised. */
  encodeTexts(texts: string[]): Promise<number[][]>;
}

/** A token with what was asked about it. Log-probabilities are the model's, before any filter. */
export interface Scored {
  token: number;
  logprob: number;
  top: [token: number, logprob: number][];
}

/** How the next token is sampled. */
export interface StepDraw {
  sampling: Sampling;
  position: number;
  /** The penalties apply to the tokens in `counted`, and to those listed in `penalised` too. */
  counted?: TokenCounts;
  penalised: number[];
}

/** One sequence's share of a step. */
export interface ScheduledSequence {
  cache: number;
  /** Known tokens that the cache lacks. They are all kept. */
  tokens: number[];
  /** Hangs from the last of `tokens`. */
  tree: Pick<Draft, "tokens" | "parents">;
  /** The tokens that follow the first of `tokens`, where their scores are wanted. */
  following: number[];
  /** Absent while the prompt is unfinished. */
  draw?: StepDraw;
  /** The sampled draft that `tree` is a part of. It is verified by rejection sampling. */
  sampledDraft?: Draft;
  /** How many tokens a staged engine may guess by itself. */
  mayGuess?: number;
  /** How many alternatives to list. Absent: score nothing. */
  top?: number;
  /** How many hints to give the drafters with each sampled token. */
  hints: number;
}

export interface VerifyResult {
  /** The accepted nodes, which the cache now holds too. */
  path: number[];
  /** The accepted tokens, then one more. Empty if the logits were not numbers. */
  sampled: Scored[];
  following: Scored[];
  /** For each sampled token, if they were asked for. */
  hints: Hint[][];
  /** Why this part could not be verified, although the pass and the other parts were. */
  error?: string;
  /** A chain that the engine drafted itself. `path` then runs along it. */
  ownDraft?: number[];
  staged?: { forecasts: number } | { screened: number };
}

/**
 * What drafts a model's memory can take back. Short of trees, it cannot give up the end of a cache
 * either, so a cache is reused whole or not at all.
 */
export type Branching = "tree" | "chain" | "none";

/** What an engine has room for, besides tokens. */
export interface CacheLimits {
  branching: Branching;
  caches: number;
  /** In one step. */
  nodes: number;
  /** The engine drafts by itself, and takes no trees. */
  draftsItself?: boolean;
}

export const UNLIMITED: CacheLimits = {
  branching: "tree",
  caches: Number.POSITIVE_INFINITY,
  nodes: Number.POSITIVE_INFINITY,
};

export type OnForecast = (part: number, forecast: Forecast) => void;

/** Calls take effect in the order in which they are made. */
export interface Verifier {
  step(parts: ScheduledSequence[], onForecast?: OnForecast): Promise<VerifyResult[]>;
  fork(source: number, target: number, length: number): void;
  release(cache: number): void;
}
