/** What the staged verifiers add to a step's inputs and results, and how a sequence handles it. */

import { makeChain } from "../../protocol/draft.ts";
import type { ScheduledSequence, VerifyResult } from "../../scheduler/model.ts";
import type { StepExtension } from "../../scheduler/step-extension.ts";
import type { MergedDraft } from "../../speculation/merge-drafts.ts";

export interface StagedSequence extends ScheduledSequence {
  /** How many tokens the model's exits may draft or forecast. None during prefill. */
  maxDraftTokens?: number;
}

export interface StagedResult extends VerifyResult {
  /** A chain that the exits drafted. `path` then runs along it, not along the scheduled tree. */
  ownDraft?: number[];
  /** Counts for the commit: forecasts sent, or tokens that the middle exit checked. */
  staged?: { forecasts: number } | { screened: number };
}

/** The name by which a staged engine asks for `STAGED_STEP`. */
export const STAGED_EXTENSION = "staged";

export const STAGED_STEP: StepExtension = {
  extendInput(scheduled, { isDecoding, requested, remainingTokens }): StagedSequence {
    const maxDraftTokens = isDecoding ? Math.min(requested.maxNodes, remainingTokens - 1) : 0;
    return { ...scheduled, maxDraftTokens };
  },
  readResult: ({ ownDraft, staged }: StagedResult) => ({
    tree: ownDraft && toMergedDraft(ownDraft),
    commitFields: staged,
  }),
};

function toMergedDraft(chain: number[]): MergedDraft {
  return {
    ...makeChain(chain),
    chances: chain.map(() => 1),
    depths: chain.map((_, node) => node),
    sources: chain.map(() => "backend"),
  };
}
