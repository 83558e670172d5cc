/** What the backend's logic asks of a model. `gpu-backend/` provides it. */
import type { Draft, Hint } from "../protocol/draft.ts";
import type { Sampling } from "../protocol/generation.ts";
import type { Scored } from "../protocol/tokens.ts";
import type { AcceptanceRequest } from "../speculation/draft-source.ts";
import type { HeadDraft, HeadRequest } from "../speculation/head-draft.ts";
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
  /** The tokens that a grammar allows at the root and then after each node, a bit for each. */
  masks?: Uint32Array[];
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
  /** Asks the model's own head for the next step's draft. */
  head?: HeadRequest;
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
  /** The head's draft for the next step, if one was asked for and the head gave it. */
  head?: HeadDraft;
  /** Why this sequence could not be verified, although the rest of the batch was. */
  error?: string;
}

/** The drafts that a model's memory can roll back. */
export type Branching = "tree" | "chain" | "none";

/**
 * The prefixes of a cache that can be forked. With "checkpoint" it is only the whole cache, so the
 * scheduler keeps copies at the lengths that later prompts are likely to share.
 */
export type Reuse = "any" | "checkpoint" | "none";

/**
 * A fork shares at least the whole pages of this many tokens with its source, and may copy the rest.
 * The scheduler's accounts rest on that.
 */
export const PAGE_TOKENS = 16;

/** An engine's limits, apart from the number of tokens in its KV cache. */
export interface CacheLimits {
  branching: Branching;
  /** By default "any" if the model can roll back trees, and otherwise "checkpoint". */
  reuse?: Reuse;
  /** The most caches that can exist at once. A fork's source and target both count. */
  caches: number;
  /** The most sequences that can run at once, if that is fewer than the operator allows. */
  running?: number;
  /** The most draft nodes in one step. */
  nodes: number;
  /** The most draft nodes of one sequence in one step, if the engine can roll back only so many. */
  depth?: number;
  /** The most prompt tokens in one step, if the device is faster with more than a CPU takes. */
  prefillChunk?: number;
  /** How many tokens the model's own MTP head can draft, if it has one. */
  headDepth?: number;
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

export function prefixReuse({ reuse, branching }: CacheLimits): Reuse {
  return reuse ?? (branching === "tree" ? "any" : "checkpoint");
}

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
