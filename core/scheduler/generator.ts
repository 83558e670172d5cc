/**
 * The interface between a backend's links and whatever generates its tokens. `core/serving` handles
 * links, leases and admission over this alone, and `Scheduler` implements it.
 */

import type { ReplicaHandle } from "../datastore/backend-replicas.ts";
import type { Grammar } from "../grammar/grammar.ts";
import type { Frame } from "../protocol/frames.ts";
import type { DrafterFrame } from "../speculation/draft-source.ts";
import type { ParseRules } from "../text/tools/answer-parser.ts";

export interface Generator {
  /** How many answers are being generated, as opposed to waiting for room. */
  readonly runningCount: number;
  /** Whether the model has hung in the middle of a step. */
  readonly isStalled: boolean;
  /**
   * Starts an answer, or throws an `OutriderError` that says why it cannot. The listener is never
   * called before this returns.
   */
  open(request: GenerationRequest, listener: GenerationListener): GenerationHandle;
}

/** A request that has been admitted, tokenized and checked against the model. */
export interface GenerationRequest extends Omit<Frame<"open">, "type" | "tag"> {
  prompt: number[];
  prediction: number[];
  maxTokens: number;
  /** How the `OutputProcessor` separates reasoning and calls. Absent: the answer is all content. */
  parse?: ParseRules;
  /** It has already been advanced over the `committed` tokens. */
  grammar?: Grammar;
  /** Its use of the backend's replica of its tenant's datastore, if the backend keeps replicas. */
  replica?: ReplicaHandle;
  /** When the request arrived. Its deadlines count from then. */
  openedAt: number;
}

export interface GenerationListener {
  /** A commit with `finish` is the last output. */
  onOutput(output: GenerationOutput): void;
  /** The answer has failed, and there will be no more output. */
  onError(error: unknown): void;
}

/** An answer in progress. */
export interface GenerationHandle {
  /** How many tokens it has so far. */
  readonly length: number;
  /** Whether it has stopped because its client is too far behind. */
  readonly isPaused: boolean;
  /** Passes on what a remote drafter sent. Drafts change the speed, and never the text. */
  draft(frame: DrafterFrame): void;
  /** The client has read this many of the answer's tokens. */
  acknowledge(length: number): void;
  /** The client has read the scores of this many of the echoed prompt's tokens. */
  acknowledgeEcho(length: number): void;
  /** Ends it without any more calls to the listener. */
  cancel(): void;
}

/** A frame about a running answer, without the tag that the link adds. */
export type GenerationOutput = Untagged<Frame<"commit" | "echo" | "forecast">>;

type Untagged<F> = F extends unknown ? Omit<F, "tag"> : never;
