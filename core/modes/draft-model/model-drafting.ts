/**
 * Drafts for one sequence with a model. Each pass runs the likeliest nodes that are not cached. It
 * stops when the next pass is not expected to pay (SpecServe), as when a rejection is predicted (WISP).
 */

import {
  type Draft,
  emptyDraft,
  expectedGain,
  type Forecast,
  firstNodes,
} from "../../protocol/draft.ts";
import { sum } from "../../util/statistics.ts";
import { AcceptancePredictor } from "./acceptance-predictor.ts";
import { bestTree, type GrownTree, type TreeLimits } from "./best-tree.ts";
import { type BranchCandidate, branchCandidates } from "./draft-ahead.ts";
import type { DraftModel, DraftModelCache } from "./draft-model.ts";
import { type DraftNode, Lookahead } from "./lookahead.ts";

export interface DraftPlan extends TreeLimits {
  price: number;
  passes: number;
  /** The rest of a round, in this drafter's own time. At infinity, time is free. */
  roundMs: number;
  /** The most that the passes may take. */
  limitMs: number;
  /** An n-gram draft, whose nodes the model scores and merges with its own. */
  ngram?: Draft;
}

export interface ModelDraft {
  draft: Draft;
  workMs: number;
}

/** One sequence's drafts from a model. */
export interface ModelDrafter {
  /** The committed tokens that it has not run yet. */
  readonly behind: number;
  commit(tokens: readonly number[]): void;
  draft(plan: DraftPlan): Promise<ModelDraft>;
  /** The draft that would follow if the forecast came true. Nothing, if the forecast is stale. */
  draftAfter?(forecast: Forecast, plan: DraftPlan): Promise<ModelDraft | undefined>;
  /** One pass beyond the last draft. Returns its time, or nothing if there is no more worth running. */
  draftAhead?(): Promise<number | undefined>;
  close(): void;
}

export interface Start {
  /** The prompt, and then `at` tokens of the answer. */
  text: readonly number[];
  at: number;
}

/** The most nodes that one pass extends, and the most n-gram nodes that the first pass scores. */
const [WIDTH, SCREENED] = [4, 12];
/** Drafting ahead skips branches that are less likely than this. */
const MIN_BRANCH_PROB = 0.03;
const NO_NGRAM = new Map<number, number>();

export class ModelDrafting implements ModelDrafter {
  readonly lookahead: Lookahead;
  readonly #model: DraftModel;
  readonly #cache: DraftModelCache;
  readonly #acceptance: AcceptancePredictor;
  /** Commits may come in the middle of a pass, and are taken in between passes. */
  #pending: number[] = [];
  #sent: GrownTree | undefined;

  constructor(
    model: DraftModel,
    cache: DraftModelCache,
    start: Start,
    acceptance = new AcceptancePredictor(),
  ) {
    this.#model = model;
    this.#cache = cache;
    this.#acceptance = acceptance;
    this.lookahead = new Lookahead(cache, model.window, start.text, start.at);
  }

  get behind(): number {
    return this.lookahead.behind + this.#pending.length;
  }

  commit(tokens: readonly number[]): void {
    this.#pending.push(...tokens);
  }

  async draft(plan: DraftPlan): Promise<ModelDraft & GrownTree> {
    this.#takeCommits();
    const grown = await this.#grow(this.lookahead.root, plan);
    const paying = grown.draft.chances.filter((chance) => chance > plan.price).length;
    this.#sent = takeFirst(grown, paying);
    return grown;
  }

  async draftAfter({ at, tokens }: Forecast, plan: DraftPlan): Promise<ModelDraft | undefined> {
    this.#takeCommits();
    const { root } = this.lookahead;
    if (root.at !== at) return undefined;
    const end = tokens.reduce((cacheNode, token) => cacheNode.child(token), root);
    return this.#grow(end, plan);
  }

  async draftAhead(): Promise<number | undefined> {
    if (!this.#sent || this.#pending.length > 0) return undefined;
    const branches = branchCandidates(this.lookahead.root, this.#sent, (cacheNode) =>
      this.#extend(cacheNode),
    );
    const cacheNodes = branches
      .filter(({ chance }) => chance > MIN_BRANCH_PROB)
      .map(({ cacheNode }) => cacheNode);
    const passMs = this.#passMs(cacheNodes);
    if (cacheNodes.length === 0 || passMs === Number.POSITIVE_INFINITY) return undefined;
    await this.lookahead.look(cacheNodes);
    return passMs;
  }

  close(): void {
    this.#cache.close();
  }

  async #grow(root: DraftNode, plan: DraftPlan): Promise<ModelDraft & GrownTree> {
    const ngram = plan.ngram ?? emptyDraft(0);
    for (let [passes, workMs] = [0, 0]; ; passes++) {
      const grown = bestTree(root, ngram, this.#acceptance, plan);
      const cacheNodes = passes < plan.passes ? this.#frontier(root, grown, plan, workMs) : [];
      const passMs = this.#passMs(cacheNodes);
      if (cacheNodes.length === 0 || workMs + passMs >= plan.limitMs) return { ...grown, workMs };
      await this.lookahead.look(cacheNodes);
      workMs += passMs;
    }
  }

  #takeCommits(): void {
    if (this.#pending.length === 0) return;
    for (const token of this.#pending) {
      const { odds } = this.lookahead.root;
      if (odds) this.#acceptance.learn(odds, token);
      this.lookahead.commit(token);
    }
    this.#pending = [];
    this.#sent = undefined;
    if (this.lookahead.room < this.behind + SCREENED + WIDTH) this.lookahead.prune();
  }

  /** The nodes that the next pass should run, or none if it would not pay. */
  #frontier(
    root: DraftNode,
    { draft, cacheNodes }: GrownTree,
    { price, roundMs }: DraftPlan,
    workMs: number,
  ): DraftNode[] {
    const tokensPerMs = (1 + expectedGain(draft.chances, price)) / (roundMs + workMs);
    const rowTokens = (this.#model.passMs(2, 2) - this.#model.passMs(1, 1)) * tokensPerMs;
    const gains = cacheNodes
      .map((cacheNode, node) => ({
        cacheNode,
        gain: draft.chances[node]! * this.#acceptance.confidence - price,
      }))
      .filter(({ cacheNode, gain }) => !cacheNode.isRead && gain > rowTokens);
    if (!root.isRead) return [root, ...gains.slice(0, SCREENED).map(({ cacheNode }) => cacheNode)];

    const best = gains.slice(0, WIDTH);
    const frontier = best.map(({ cacheNode }) => cacheNode);
    const pays = sum(best.map(({ gain }) => gain)) > this.#passMs(frontier) * tokensPerMs;
    return pays ? frontier : [];
  }

  /** Returns Infinity if the nodes do not fit the window. */
  #passMs(cacheNodes: readonly DraftNode[]): number {
    const { cells, wanted } = this.lookahead.cellsFor(cacheNodes);
    const fits = cells.length <= this.lookahead.room;
    return fits ? this.#model.passMs(cells.length, wanted) : Number.POSITIVE_INFINITY;
  }

  #extend(cacheNode: DraftNode): BranchCandidate[] {
    if (!cacheNode.topK) return [];
    const { tokens, chances } = this.#acceptance.weigh(cacheNode.topK, NO_NGRAM);
    return tokens.map((token, i) => ({ cacheNode: cacheNode.child(token), chance: chances[i]! }));
  }
}

function takeFirst({ draft, cacheNodes }: GrownTree, count: number): GrownTree {
  return { draft: firstNodes(draft, count), cacheNodes: cacheNodes.slice(0, count) };
}
