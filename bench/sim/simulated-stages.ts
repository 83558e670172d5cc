/** Staged models for one stream, with exits that are right as often as they are told to be. */

import type { StagedResult, StagedSequence } from "../../core/modes/staged/staged-step.ts";
import { makeChain } from "../../core/protocol/draft.ts";
import type { OnInterimOutput } from "../../core/scheduler/model.ts";
import { sleep } from "../../core/util/clock.ts";
import { hashString } from "../../core/util/hash.ts";
import { ROUNDS } from "../../gpu-backend/modes/staged/hierarchical.ts";
import { type SimulatedOptions, SimulatedVerifier } from "./simulated-model.ts";

/** An exit's head, as a share of a step. */
const HEAD_SHARE = 0.005;
const WRONG = 2 ** 17;

function chances(): (chance: number) => boolean {
  let count = 0;
  return (chance) => (Math.imul(hashString(`${count++}`), 0x9e3779b1) >>> 0) / 2 ** 32 < chance;
}

/** One exit, half-way through. `agreement` is for each token of a step's result. */
export function withEarlyExit(agreement: number): SimulatedOptions["createVerifier"] {
  const happens = chances();
  return (options) =>
    new (class extends SimulatedVerifier {
      override async step(
        batch: StagedSequence[],
        onInterim?: OnInterimOutput,
      ): Promise<StagedResult[]> {
        const { results, ms } = this.pass(batch);
        await sleep(options.clock, (0.5 + HEAD_SHARE) * ms);
        for (const [i, { maxDraftTokens, draw }] of batch.entries()) {
          const tokens = results[i]!.sampled.map(({ token }) =>
            happens(agreement) ? token : WRONG,
          );
          if (maxDraftTokens)
            onInterim?.(i, { type: "forecast", at: draw!.position, tokens, score: agreement });
        }
        await sleep(options.clock, 0.5 * ms);
        return results;
      }
    })(options);
}

/** HiSpec's exits, after an eighth and a quarter of the layers. Each agrees so often with the next. */
export function withHierarchy(agreement: number): SimulatedOptions["createVerifier"] {
  const happens = chances();
  return (options) =>
    new (class extends SimulatedVerifier {
      override async step(batch: StagedSequence[]): Promise<StagedResult[]> {
        const [sequence] = batch;
        if (!sequence?.maxDraftTokens) return super.step(batch);
        let [pending, rounds] = [0, 0];
        for (; pending < ROUNDS.pending; rounds++) {
          let kept = 0;
          while (kept < ROUNDS.drafted && happens(agreement)) kept++;
          pending += kept + 1;
        }
        const truth = this.upcoming(sequence).slice(0, Math.min(pending, sequence.maxDraftTokens));
        const ownDraft = truth.map((token) => (happens(agreement) ? token : WRONG));
        const { results, ms } = this.pass([{ ...sequence, tree: makeChain(ownDraft) }]);
        // Beyond the one pass through every layer: each round drafts, catches up and screens.
        const extraShare = rounds * ((ROUNDS.drafted + 2) / 8 + (ROUNDS.drafted + 1) * HEAD_SHARE);
        await sleep(options.clock, (1 + extraShare) * ms);
        return [{ ...results[0]!, ownDraft }];
      }
    })(options);
}
