import type { Commit } from "../protocol/frames.ts";
import type { Generation } from "../protocol/generation.ts";
import type { MergedDraft } from "../speculation/merge-drafts.ts";
import type { ScheduledSequence, VerifyResult } from "./model.ts";

/** Comes with a verifier that takes more inputs, or gives more results, than the standard ones. */
export interface StepExtension {
  /** Adds the verifier's own fields. They must survive being copied to another thread. */
  extendInput(scheduled: ScheduledSequence, state: SequenceState): ScheduledSequence;
  /** Reads the verifier's own fields. A `tree` is one that it verified in place of ours. */
  readResult(result: VerifyResult): { tree?: MergedDraft; commitFields?: Partial<Commit> };
}

export interface SequenceState {
  isDecoding: boolean;
  /** The request's speculation settings. */
  requested: Generation["speculation"];
  /** How many more tokens the answer may have. */
  remainingTokens: number;
}
