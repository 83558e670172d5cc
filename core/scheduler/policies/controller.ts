import { MAX_DRAFT_NODES } from "../../protocol/draft.ts";
import { DraftingTime } from "../../speculation/drafting-time.ts";
import type { SpeculationPlan } from "../../speculation/plan.ts";
import { holdUntil, type Supply } from "../../speculation/wait-or-step.ts";
import type { Clock } from "../../util/clock.ts";
import { Ewma, sum } from "../../util/statistics.ts";
import { CostProbe } from "./cost-probe.ts";
import { type DecodeCandidate, decodeShape } from "./decode-candidate.ts";
import { DEPTHS, type DepthPolicy, type Outcome } from "./depth-bandit.ts";
import type { Batch } from "./form-batch.ts";
import type { Policies } from "./policies.ts";
import { type PendingPrefill, prefillChunk } from "./prefill-chunk.ts";
import type { StepCost, StepShape } from "./step-cost.ts";
import { type BudgetLimits, NO_LIMITS } from "./token-budget.ts";

/** How one decoding sequence fared in a step. */
export interface DecodeOutcome {
  /** How many tokens its KV cache held before the step. */
  cached: number;
  /** The depth of each node that was verified, from 0. */
  depths: readonly number[];
  /** The acceptance length: how many draft tokens were accepted. */
  accepted: number;
  allowsDrafts: boolean;
  /** Its request demands drafts, whatever the controller would choose. */
  isForced: boolean;
  /** How long its idle drafters would take to catch up. */
  restartMs: number;
  /** The remote drafts that the next step could wait for. */
  supplies: readonly Supply[];
}

/**
 * Makes the scheduler's choices, aiming at the most committed tokens per unit of time within the
 * requests' deadlines. Before a step it chooses the batch, the prefill chunk and the draft tokens to
 * verify. After the step it learns from the result, and makes the plan for the next drafts.
 */
export class Controller {
  readonly policies: Policies;
  readonly draftingTime: DraftingTime;
  readonly #cost: StepCost;
  readonly #bandit: DepthPolicy;
  readonly #probe: CostProbe;
  readonly #averageMinAcceptProb = new Ewma(0.2);
  #plan: SpeculationPlan;

  constructor(policies: Policies, cost: StepCost, clock: Clock) {
    this.policies = policies;
    this.draftingTime = new DraftingTime(clock);
    this.#cost = cost;
    this.#probe = new CostProbe(cost);
    this.#bandit = policies.bandit();
    const budget = policies.chooseBudget(
      [{ cached: 0, chances: [], minNodes: 0 }],
      cost,
      NO_LIMITS,
    );
    const { minAcceptProb, cheapNodes, tokensPerMs, nodeMs, plainMs } = budget;
    this.#plan = {
      minAcceptProb,
      cheapNodes,
      depth: MAX_DRAFT_NODES,
      tokensPerMs,
      nodeMs,
      plainMs,
      limitMs: Number.POSITIVE_INFINITY,
      draftNodeTokens: 0,
      awaited: new Set(),
    };
  }

  get plan(): SpeculationPlan {
    return this.#plan;
  }

  /** The time until which to hold the step for remote drafts. If it has passed, the step goes now. */
  holdForDrafts(supplies: readonly Supply[], now: number): number {
    const until = holdUntil(supplies, this.#plan.tokensPerMs);
    const hasTimedOut = Number.isFinite(until) && until <= now;
    if (hasTimedOut) for (const supply of supplies) supply.stopWaiting();
    return until;
  }

  /** Chooses which sequences decode. One that is behind its deadline gets a higher `minNodes`. */
  formBatch<C extends DecodeCandidate>(ready: readonly C[], now: number): Batch<C> {
    const { tokensPerMs, nodeMs, plainMs } = this.#plan;
    const stepMs = Math.max(plainMs, ready.length / tokensPerMs);
    const candidates = ready.map((candidate) => {
      const needed = candidate.deadline.tokensNeeded(now, stepMs);
      const owed = this.policies.owedNodes(candidate.chances, needed, nodeMs / stepMs);
      return { ...candidate, minNodes: Math.max(owed, candidate.minNodes) };
    });
    return this.policies.formBatch(candidates, this.#cost, now);
  }

  /** How many prompt tokens join the step. It leaves time for the nodes likely to be verified. */
  choosePrefillChunk({ candidates, limitMs }: Batch, prefill: PendingPrefill): number {
    const likely = candidates.map(({ cached, chances, minNodes }) => {
      const worthwhile = chances.filter((acceptProb) => acceptProb > this.#plan.minAcceptProb);
      return { cached, minNodes: Math.max(minNodes, worthwhile.length) };
    });
    return prefillChunk(decodeShape(likely), prefill, this.#cost, limitMs);
  }

  /** How many nodes of each candidate's draft to verify. */
  allocateDraftTokens(
    { candidates, limitMs }: Batch,
    limits: Omit<BudgetLimits, "limitMs">,
  ): number[] {
    if (candidates.length === 0) return [];
    const budget = this.policies.chooseBudget(candidates, this.#cost, { ...limits, limitMs });
    const { nodes, ...terms } = budget;
    // The threshold swings from step to step with the prefill and the drafts at hand. The plan is
    // for the next step, so a high value is capped at the recent average.
    this.#averageMinAcceptProb.add(budget.minAcceptProb);
    const minAcceptProb = Math.min(budget.minAcceptProb, this.#averageMinAcceptProb.value);
    this.#plan = { ...this.#plan, ...terms, minAcceptProb, limitMs };
    const mayProbe = !Number.isFinite(limitMs) && limits.prefill.rows === 0;
    return mayProbe && sum(nodes) < limits.maxNodes ? this.#addProbe(candidates, nodes) : nodes;
  }

  /** Learns from a step that took `ms`, and makes the plan for the next drafts. */
  observeStep(shape: StepShape, ms: number, decodes: readonly DecodeOutcome[]): void {
    const { draftingTime, plan } = this;
    const draftingMs = draftingTime.spentMs;
    draftingTime.spentMs = 0;
    this.#cost.observe(shape, ms);
    if (decodes.length === 0) return;

    // The bandit learns only from steps whose drafts all followed its choice.
    if (decodes.some((one) => one.allowsDrafts) && !decodes.some((one) => one.isForced))
      this.#bandit.observe(decodes.length, plan.depth, this.#outcomesByDepth(decodes, draftingMs));
    const restartMs = sum(decodes.map((one) => one.restartMs));
    const supplies = decodes.flatMap((one) => one.supplies);
    this.#plan = {
      ...plan,
      depth: this.#bandit.choose(decodes.length, restartMs),
      draftNodeTokens: draftingTime.nodeMs * plan.tokensPerMs,
      awaited: new Set(this.policies.worthAwaiting(supplies, plan.tokensPerMs)),
    };
  }

  /** If a probe of the cost model is due, adds the likeliest node that was left out. */
  #addProbe(candidates: readonly DecodeCandidate[], nodes: number[]): number[] {
    const leftOut = candidates.map(({ chances }, i) => chances[nodes[i]!] ?? 0);
    const likeliest = Math.max(...leftOut);
    if (likeliest === 0) return nodes;
    const shape = decodeShape(candidates.map(({ cached }, i) => ({ cached, minNodes: nodes[i]! })));
    const owner = leftOut.indexOf(likeliest);
    return this.#probe.takeTurn(shape) ? nodes.with(owner, nodes[owner]! + 1) : nodes;
  }

  /** What the step would have given, had its drafts been cut at each of `DEPTHS`. */
  #outcomesByDepth(decodes: readonly DecodeOutcome[], draftingMs: number): Outcome[] {
    return DEPTHS.map((depth) => {
      const cut = decodes.map(({ cached, depths }) => ({
        cached,
        minNodes: depths.reduce((nodes, level) => nodes + Number(level < depth), 0),
      }));
      return {
        tokens: sum(decodes.map(({ accepted }) => 1 + Math.min(depth, accepted))),
        ms: this.#cost.predictMs(decodeShape(cut)) + (depth > 0 ? draftingMs : 0),
      };
    });
  }
}
