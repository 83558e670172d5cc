/** What the backend's logic asks of a model. `gpu-backend/` provides it. */
import type { Draft, Hint } from "../protocol/draft.ts";
import type { Sampling } from "../protocol/generation.ts";
import type { Scored } from "../protocol/tokens.ts";
import type { AcceptanceRequest } from "../speculation/draft-source.ts";
import type { GenerationOutput } from "./generator.ts";
import type { TokenCounts } from "./token-counts.ts";

export type { Scored, Tokenizing, Vocabulary } from "../protocol/tokens.ts";

/** How a sequence's next token is sampled. */
export interface StepDraw {
  sampling: Sampling;
  /** The token's position in the answer. With the seed, it fixes the sampler's noise. */
  position: number;
  /** The penalties apply to the tokens in `counted`, and to those listed in `penalised` too. */
  counted?: TokenCounts;
  penalised: number[];
}

/** One sequence's input to a step. */
export interface ScheduledSequence {
  /** The id of its KV cache. */
  cache: number;
  /** Tokens that the cache lacks: a prefill chunk, or the last sampled token. All are cached. */
  tokens: number[];
  /** The draft tree to verify. It continues from the last of `tokens`. */
  tree: Pick<Draft, "tokens" | "parents">;
  /** For prompt log-probabilities: the token that follows each of `tokens`. Otherwise empty. */
  following: number[];
  /** Absent for a prefill chunk that is not the last, where nothing is sampled. */
  draw?: StepDraw;
  /** The acceptance rule for `tree`. If absent, it is the match rule. */
  acceptance?: AcceptanceRequest;
  /** How many alternatives to list with each log-probability. If absent, none are computed. */
  top?: number;
  /** How many hints to give the drafters with each sampled token. */
  hints: number;
}

/** One sequence's output from a step. */
export interface VerifyResult {
  /** The accepted nodes of the tree, which the cache now holds too. */
  path: number[];
  /** The accepted tokens, then the bonus token. Empty if the logits were not numbers. */
  sampled: Scored[];
  /** The log-probabilities of the scheduled sequence's `following`. */
  following: Scored[];
  /** For each sampled token, if they were asked for. */
  hints: Hint[][];
  /** Why this sequence could not be verified, although the rest of the batch was. */
  error?: string;
}

/**
 * The drafts that a model's memory can roll back. A model that cannot roll back trees cannot drop
 * the end of a cache either, so its caches are reused whole or not at all.
 */
export type Branching = "tree" | "chain" | "none";

/** An engine's limits, apart from the number of tokens in its KV cache. */
export interface CacheLimits {
  branching: Branching;
  /** The most caches that can exist at once. */
  caches: number;
  /** The most draft nodes in one step. */
  nodes: number;
  /** The engine drafts by itself, and takes no trees. */
  draftsItself?: boolean;
  /** The name of the `StepExtension` that its verifier needs, if it needs one. */
  stepExtension?: string;
}

export const UNLIMITED: CacheLimits = {
  branching: "tree",
  caches: Number.POSITIVE_INFINITY,
  nodes: Number.POSITIVE_INFINITY,
};

/** Sends the edge a frame about the batch's sequence at `index`, before the step has ended. */
export type OnInterimOutput = (index: number, output: GenerationOutput) => void;

/** Runs the model and samples from it. Calls take effect in the order in which they are made. */
export interface Verifier {
  /** One forward pass over the batch, with a result for each of its sequences. */
  step(batch: ScheduledSequence[], onInterim?: OnInterimOutput): Promise<VerifyResult[]>;
  /** Makes the cache `target` hold the first `length` tokens of `source`. */
  fork(source: number, target: number, length: number): void;
  release(cache: number): void;
}
