/**
 * A backend's controller. Its aim is the most committed tokens per unit of time, within deadlines.
 * Before a step it decides who goes, with how much prompt and which nodes. After it, it learns from
 * what happened, and sets the terms on which the next drafts are made.
 */

import { MAX_DRAFT_NODES } from "../../protocol/draft.ts";
import { CalibrationCurve } from "../../speculation/calibration.ts";
import { GainHistory } from "../../speculation/drafter-gate.ts";
import { DraftingTime } from "../../speculation/local-drafts.ts";
import { bestCandidates, type Candidates } from "../../speculation/merge-drafts.ts";
import { holdUntil, type Supply } from "../../speculation/wait-or-step.ts";
import type { Clock } from "../../util/clock.ts";
import { LruMap } from "../../util/lru-map.ts";
import { Ewma, sum } from "../../util/statistics.ts";
import type { Sequence } from "../sequence.ts";
import { DEPTHS, type Outcome } from "./depth-bandit.ts";
import { type Batch, type Claim, shapeOf } from "./form-batch.ts";
import type { Policies } from "./policies.ts";
import { type Prompt, prefillChunk } from "./prefill-chunk.ts";
import type { StepCost, StepShape } from "./step-cost.ts";
import { type Budget, NO_TERMS, type Terms } from "./token-budget.ts";

/** The terms on which the next drafts are made. */
export interface SpeculationPlan extends Omit<Budget, "nodes"> {
  depth: number;
  limitMs: number;
  /** The tokens that the batch forgoes while the backend drafts one node. */
  draftNodeTokens: number;
  awaited: ReadonlySet<Supply>;
}

/** What a new sequence starts from. Tenants do not share it, because it reflects their text. */
export interface TenantPriors {
  records: Record<"edge" | "backend", CalibrationCurve>;
  earnings: Record<"edge" | "backend", GainHistory>;
  edgeAdvantage: Ewma;
}

export interface DecodeCandidate extends Claim {
  sequence: Sequence;
  tree: Candidates;
}

export interface Verified {
  sequence: Sequence;
  tree: Candidates;
  accepted: number;
}

const REMEMBERED_TENANTS = 1024;

export class Controller {
  readonly parts: Policies;
  readonly cost: StepCost;
  readonly draftingTime: DraftingTime;
  market: SpeculationPlan;
  readonly #price = new Ewma(0.2);
  readonly #bandit: ReturnType<Policies["bandit"]>;
  readonly priors = new LruMap<TenantPriors>(REMEMBERED_TENANTS, () => ({
    records: { edge: new CalibrationCurve(), backend: new CalibrationCurve() },
    earnings: { edge: new GainHistory(), backend: new GainHistory() },
    edgeAdvantage: new Ewma(0.3),
  }));

  constructor(parts: Policies, cost: StepCost, clock: Clock) {
    this.parts = parts;
    this.cost = cost;
    this.draftingTime = new DraftingTime(clock);
    this.#bandit = parts.bandit();
    const budget = parts.chooseBudget([{ cached: 0, chances: [], minNodes: 0 }], cost, NO_TERMS);
    const { limitMs } = NO_TERMS;
    this.market = {
      ...budget,
      depth: MAX_DRAFT_NODES,
      limitMs,
      draftNodeTokens: 0,
      awaited: new Set(),
    };
  }

  /** Those that can take a step now. If there are none, `wakeAt` says when to ask again. */
  ready(able: Sequence[], hasPrompts: boolean, now: number): { ready: Sequence[]; wakeAt: number } {
    const freeAt = ({ speculator }: Sequence): number => speculator.blockedUntil;
    const ready = able.filter((sequence) => freeAt(sequence) <= now);
    if (ready.length === 0) return { ready, wakeAt: Math.min(...able.map(freeAt)) };
    if (hasPrompts) return { ready, wakeAt: now };

    const supplies = suppliesOf(ready);
    const wakeAt = holdUntil(supplies, this.market.tokensPerMs);
    if (wakeAt > now) return { ready: [], wakeAt };
    if (Number.isFinite(wakeAt)) for (const supply of supplies) supply.stopWaiting();
    return { ready, wakeAt };
  }

  formBatch(ready: readonly Sequence[], now: number): Batch<DecodeCandidate> {
    const { tokensPerMs, nodeMs, plainMs } = this.market;
    const stepMs = Math.max(plainMs, ready.length / tokensPerMs);
    const offers = ready.map((sequence): DecodeCandidate => {
      const { deadline, speculator, generation, known } = sequence;
      const tree = speculator.candidates();
      const needed = deadline.tokensNeeded(now, stepMs);
      const owed = this.parts.owedNodes(tree.chances, needed, nodeMs / stepMs);
      const forced = Math.min(generation.speculation.minNodes, tree.tokens.length);
      return {
        sequence,
        tree,
        deadline,
        cached: known.length - 1,
        rows: 1 + Math.max(owed, forced),
      };
    });
    return this.parts.formBatch(offers, this.cost, now);
  }

  /** It leaves time for the nodes that are likely to be bought. */
  chunkFor({ members, limitMs }: Batch<DecodeCandidate>, prompt: Prompt): number {
    const likely = members.map(({ cached, rows, tree }) => {
      const paying = tree.chances.filter((chance) => chance > this.market.price).length;
      return { cached, rows: Math.max(rows, 1 + paying) };
    });
    return prefillChunk(shapeOf(likely), prompt, this.cost, limitMs);
  }

  /** The tree that each member verifies. */
  allocateDraftTokens(
    { members, limitMs }: Batch<DecodeCandidate>,
    terms: Omit<Terms, "limitMs">,
  ): Candidates[] {
    if (members.length === 0) return [];
    const bids = members.map(({ cached, tree, rows }) => ({
      cached,
      chances: tree.chances,
      minNodes: rows - 1,
    }));
    const { nodes, ...budget } = this.parts.chooseBudget(bids, this.cost, { ...terms, limitMs });
    // One step's price swings with its prompts and its luck, and drafts are made for the next.
    this.#price.add(budget.price);
    const price = Math.min(budget.price, this.#price.value);
    this.market = { ...this.market, ...budget, price, limitMs };
    return members.map(({ tree }, i) => bestCandidates(tree, nodes[i]!));
  }

  /** `verified` are the step's decoding sequences, before they take in its result. */
  learn(shape: StepShape, ms: number, verified: readonly Verified[]): void {
    const { draftingTime, market } = this;
    const draftingMs = draftingTime.spentMs;
    draftingTime.spentMs = 0;
    this.cost.observe(shape, ms);
    if (verified.length === 0) return;

    const sequences = verified.map(({ sequence }) => sequence);
    const isChosen = ({ speculator, generation }: Sequence): boolean =>
      generation.speculation.maxNodes > 0 && !speculator.isForced;
    if (sequences.some(isChosen) && !sequences.some(({ speculator }) => speculator.isForced))
      this.#bandit.observe(verified.length, market.depth, this.#outcomes(verified, draftingMs));
    const restartMs = sum(sequences.map(({ speculator }) => speculator.restartMs));
    this.market = {
      ...market,
      depth: this.#bandit.choose(verified.length, restartMs),
      draftNodeTokens: draftingTime.nodeMs * market.tokensPerMs,
      awaited: new Set(this.parts.worthAwaiting(suppliesOf(sequences), market.tokensPerMs)),
    };
  }

  /** What the step would have given at each depth. */
  #outcomes(verified: readonly Verified[], draftingMs: number): Outcome[] {
    return DEPTHS.map((depth) => {
      const claims = verified.map(({ sequence, tree }) => ({
        cached: sequence.known.length - 1,
        rows: tree.depths.reduce((rows, level) => rows + Number(level < depth), 1),
      }));
      return {
        tokens: sum(verified.map(({ accepted }) => 1 + Math.min(depth, accepted))),
        ms: this.cost.predictMs(shapeOf(claims)) + (depth > 0 ? draftingMs : 0),
      };
    });
  }
}

function suppliesOf(sequences: readonly Sequence[]): NonNullable<Sequence["speculator"]["edge"]>[] {
  return sequences.flatMap(({ speculator }) => (!speculator.mustWait && speculator.edge) || []);
}
