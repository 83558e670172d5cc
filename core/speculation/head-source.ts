import { type Draft, expectedGain, type Hint } from "../protocol/draft.ts";
import { Ewma } from "../util/statistics.ts";
import type { CalibrationPolicy } from "./calibration.ts";
import type { DraftContext, DraftRound, DraftSource, ProposedDraft } from "./draft-source.ts";
import type { DrafterGatePolicy } from "./drafter-gate.ts";
import type { HeadDraft, HeadRequest } from "./head-draft.ts";

/** The first draft is asked for before the controller has made a plan for the sequence. */
const FIRST_MIN_PROB = 0.3;

/** Drafts with the model's MTP head, unless the request names its drafter or asks for the edge alone. */
export function headSource(context: DraftContext): DraftSource | undefined {
  const { headDepth, settings } = context;
  if (!headDepth || settings.maxNodes === 0 || settings.edgeOnly || settings.drafter)
    return undefined;
  return new HeadSource(context, Math.min(headDepth, settings.maxNodes));
}

/**
 * The engine runs the head at the end of a step, since it needs that step's hidden states. So each
 * round takes in one draft, and decides whether the coming step should make the next.
 */
class HeadSource implements DraftSource {
  headRequest: HeadRequest | undefined;
  readonly #context: DraftContext;
  readonly #maxDepth: number;
  readonly #calibration: CalibrationPolicy;
  readonly #gate: DrafterGatePolicy;
  /** This sequence's share of one pass of the head. */
  readonly #levelMs = new Ewma(0.2);
  #latest: { uncalibrated: Draft; calibrated: Draft; levels: number } | undefined;

  constructor(context: DraftContext, maxDepth: number) {
    const { policies, priors, settings } = context;
    this.#context = context;
    this.#maxDepth = maxDepth;
    this.#calibration = policies.calibration(priors.head.curve);
    this.#gate = policies.drafterGate(priors.head.gains);
    this.headRequest = { depth: maxDepth, minProb: settings.minNodes > 0 ? 0 : FIRST_MIN_PROB };
  }

  propose(): ProposedDraft | undefined {
    if (!this.#latest) return undefined;
    const { uncalibrated, calibrated } = this.#latest;
    return {
      source: "backend",
      draft: calibrated,
      learn: (tokens) => this.#calibration.learn(uncalibrated, tokens),
    };
  }

  commit(_tokens: readonly number[], _hints: readonly Hint[][], head?: HeadDraft): void {
    this.#latest = undefined;
    if (!head?.tokens.length) return;
    const { tokens, parents, probs, ms } = head;
    const chances: number[] = [];
    for (const [node, parent] of parents.entries())
      chances.push((chances[parent] ?? 1) * probs[node]!);
    const uncalibrated = { at: this.#context.output.length, tokens, parents, chances };
    const levels = new Set(parents).size;
    this.#levelMs.add(ms / levels);
    this.#latest = { uncalibrated, calibrated: this.#calibration.apply(uncalibrated), levels };
  }

  prepare(round: DraftRound): void {
    const { minAcceptProb, plan } = round;
    const levelTokens = this.#levelMs.value * plan.tokensPerMs;
    if (this.#latest) {
      const { calibrated, levels } = this.#latest;
      const gain = expectedGain(calibrated.chances, minAcceptProb);
      // The gate weighs the gain against the first level's cost, so only the others are charged here.
      this.#gate.earn(gain - levelTokens * (levels - 1));
      round.localGain = Math.max(round.localGain, gain);
    }
    // A token is no likelier than its parent, so below this the next level cannot repay its time.
    const minProb = this.#context.settings.minNodes > 0 ? 0 : minAcceptProb + levelTokens;
    const depth = Math.min(this.#maxDepth, round.depth);
    this.headRequest = round.mayRun(this.#gate, levelTokens) ? { depth, minProb } : undefined;
  }
}
