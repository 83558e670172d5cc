/** Staged models for one stream, with exits that are right as often as they are told to be. */

import { makeChain } from "../../core/protocol/draft.ts";
import type { OnForecast, ScheduledSequence, VerifyResult } from "../../core/scheduler/model.ts";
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

/** One exit, half-way through. `agreement` is for each token of a verdict. */
export function withEarlyExit(agreement: number): SimulatedOptions["verifierOf"] {
  const happens = chances();
  return (options) =>
    new (class extends SimulatedVerifier {
      override async step(
        parts: ScheduledSequence[],
        onForecast?: OnForecast,
      ): Promise<VerifyResult[]> {
        const { verdicts, ms } = this.pass(parts);
        await sleep(options.clock, (0.5 + HEAD_SHARE) * ms);
        for (const [i, { mayGuess, draw }] of parts.entries()) {
          const tokens = verdicts[i]!.sampled.map(({ token }) =>
            happens(agreement) ? token : WRONG,
          );
          if (mayGuess) onForecast?.(i, { at: draw!.position, tokens, score: agreement });
        }
        await sleep(options.clock, 0.5 * ms);
        return verdicts;
      }
    })(options);
}

/** HiSpec's exits, after an eighth and a quarter of the layers. Each agrees so often with the next. */
export function withHierarchy(agreement: number): SimulatedOptions["verifierOf"] {
  const happens = chances();
  return (options) =>
    new (class extends SimulatedVerifier {
      override async step(parts: ScheduledSequence[]): Promise<VerifyResult[]> {
        const [part] = parts;
        if (!part?.mayGuess) return super.step(parts);
        let [pending, rounds] = [0, 0];
        for (; pending < ROUNDS.pending; rounds++) {
          let kept = 0;
          while (kept < ROUNDS.drafted && happens(agreement)) kept++;
          pending += kept + 1;
        }
        const truth = this.upcoming(part).slice(0, Math.min(pending, part.mayGuess));
        const ownDraft = truth.map((token) => (happens(agreement) ? token : WRONG));
        const { verdicts, ms } = this.pass([{ ...part, tree: makeChain(ownDraft) }]);
        // Beyond the one pass through every layer: each round drafts, catches up and screens.
        const extraShare = rounds * ((ROUNDS.drafted + 2) / 8 + (ROUNDS.drafted + 1) * HEAD_SHARE);
        await sleep(options.clock, (1 + extraShare) * ms);
        return [{ ...verdicts[0]!, ownDraft }];
      }
    })(options);
}
