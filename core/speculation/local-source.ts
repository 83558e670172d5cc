import type { ReplicaHandle } from "../datastore/backend-replicas.ts";
import {
  type Draft,
  type Drafting,
  type DraftSubject,
  emptyDraft,
  expectedGain,
  type Hint,
} from "../protocol/draft.ts";
import type { CalibrationPolicy } from "./calibration.ts";
import type {
  DraftContext,
  DraftRound,
  DraftSource,
  OpenDraftSource,
  ProposedDraft,
} from "./draft-source.ts";
import type { DrafterGatePolicy } from "./drafter-gate.ts";
import { FIXED_NODES } from "./drafting-time.ts";
import { LazyDrafter } from "./lazy-drafter.ts";
import { CHEAP_ACCEPT_PROB } from "./plan.ts";

export type OpenDrafting = (subject: DraftSubject) => Drafting | undefined;

/** Drafts with `openDrafting`, except for requests that ask for the edge or a model alone. */
export function localSource(openDrafting: OpenDrafting): OpenDraftSource {
  return (context) => {
    const { maxNodes, edgeOnly, drafter } = context.settings;
    const isWanted = maxNodes > 0 && !edgeOnly && drafter !== "model";
    return isWanted ? new LocalSource(context, openDrafting) : undefined;
  };
}

/**
 * The backend's own n-gram drafts, from the request's prompt, prediction and answer, and from a
 * replica of the tenant's datastore while there is one.
 */
class LocalSource implements DraftSource {
  readonly #context: DraftContext;
  readonly #openDrafting: OpenDrafting;
  readonly #calibration: CalibrationPolicy;
  readonly #gate: DrafterGatePolicy;
  /** The replica's index that the drafter reads. */
  #index: ReplicaHandle["index"];
  #drafter: LazyDrafter;
  #latest:
    | { uncalibrated: Draft; calibrated: Draft; gain: number; minAcceptProb: number }
    | undefined;

  constructor(context: DraftContext, openDrafting: OpenDrafting) {
    const { policies, priors } = context;
    this.#context = context;
    this.#openDrafting = openDrafting;
    this.#drafter = this.#createDrafter();
    this.#calibration = policies.calibration(priors.local.curve);
    this.#gate = policies.drafterGate(priors.local.gains);
  }

  get restartMs(): number {
    return this.#drafter.restartMs;
  }

  /**
   * A draft that was made from the same text and more is usually better. Ours is then verified
   * only if it is expected to gain twice as much, but its calibration learns either way.
   */
  propose(earlier: readonly ProposedDraft[]): ProposedDraft | undefined {
    this.#followReplica();
    if (this.#latest?.uncalibrated.at !== this.#context.output.length) return undefined;
    const { uncalibrated, calibrated, gain, minAcceptProb } = this.#latest;
    const covering = earlier.find(({ coversLocal }) => coversLocal);
    const coveringGain = expectedGain(covering?.draft.chances ?? [], minAcceptProb);
    return {
      source: "backend",
      draft: 2 * coveringGain <= gain ? calibrated : emptyDraft(calibrated.at),
      learn: (tokens) => this.#calibration.learn(uncalibrated, tokens),
    };
  }

  commit(tokens: readonly number[], hints: readonly Hint[][]): void {
    this.#drafter.commit(tokens, hints);
  }

  prepare(round: DraftRound): void {
    const { minNodes, maxNodes } = this.#context.settings;
    const { minAcceptProb } = round;
    const { cheapNodes, draftNodeTokens } = round.plan;
    this.#followReplica();
    if (round.skipsLocal || !round.mayRun(this.#gate, FIXED_NODES * draftNodeTokens)) return;

    // A node must repay the time to draft it, as well as the time to verify it. The threshold for
    // verifying is halved here, because calibration may yet double a node's probability.
    const threshold = minNodes > 0 ? 0 : minAcceptProb / 2 + draftNodeTokens;
    // One node past the cheap ones lets the controller test whether it is cheap too.
    const uncalibrated = this.#drafter.draft(maxNodes, threshold, cheapNodes + 1);
    const calibrated = this.#calibration.apply(uncalibrated);
    const gain = expectedGain(calibrated.chances, minAcceptProb);
    this.#latest = { uncalibrated, calibrated, gain, minAcceptProb };
    const cheap = calibrated.chances.slice(0, cheapNodes);
    const cheapGain = expectedGain(cheap, CHEAP_ACCEPT_PROB) - expectedGain(cheap, minAcceptProb);
    this.#gate.earn(gain + Math.max(0, cheapGain) - draftNodeTokens * uncalibrated.tokens.length);
    round.hasLocalDraft = true;
    round.localGain = gain;
    round.needsHints = true;
  }

  close(): void {
    this.#drafter.close();
  }

  /** Starts again when a replica arrives or goes. Nothing that an erased one taught is kept. */
  #followReplica(): void {
    const index = this.#context.replica?.index;
    if (index === this.#index) return;
    if (this.#index) this.#latest = undefined;
    this.#drafter.close();
    this.#index = index;
    this.#drafter = this.#createDrafter();
  }

  #createDrafter(): LazyDrafter {
    const { subject, output, draftingTime } = this.#context;
    const open = (): Drafting | undefined =>
      this.#index?.open(subject) ?? this.#openDrafting(subject);
    const inputLength = subject.prompt.length + subject.prediction.length;
    const drafter = new LazyDrafter(open, inputLength, draftingTime);
    drafter.commit(output, []);
    return drafter;
  }
}
