/** The scheduler's records of a step's sequences, and how it describes them to the controller. */

import type { MergedDraft } from "../speculation/merge-drafts.ts";
import type { ScheduledSequence } from "./model.ts";
import type { DecodeCandidate } from "./policies/decode-candidate.ts";
import { EMPTY_STEP, type StepShape, withSequence } from "./policies/step-cost.ts";
import type { Sequence } from "./sequence.ts";

/** A candidate for the controller, with the sequence and the draft that it describes. */
export interface Candidate extends DecodeCandidate {
  sequence: Sequence;
  tree: MergedDraft;
}

/** A sequence in a step, with the draft that it verifies and its input to the model. */
export interface BatchEntry {
  sequence: Sequence;
  tree: MergedDraft;
  scheduled: ScheduledSequence;
}

export function toCandidate(sequence: Sequence, tree: MergedDraft): Candidate {
  return {
    sequence,
    tree,
    deadline: sequence.deadline,
    cached: sequence.tokenIds.length - 1,
    chances: tree.chances,
    minNodes: Math.min(sequence.settings.minNodes, tree.tokens.length),
  };
}

export function stepShape(entries: readonly BatchEntry[]): StepShape {
  return entries.reduce((shape, { sequence, scheduled: { tokens, tree, following } }) => {
    const logitRows = (following.length > 0 ? tokens.length : 1) + tree.tokens.length;
    const rows = tokens.length + tree.tokens.length;
    return withSequence(shape, sequence.cache!.tokens.length, rows, logitRows);
  }, EMPTY_STEP);
}
