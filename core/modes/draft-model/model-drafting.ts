/**
 * Drafts for one sequence with a model. Each pass reads the likeliest nodes that it has not read. It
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
import { Acceptance } from "./acceptance-predictor.ts";
import { bestTree, type Grown, type TreeLimits } from "./best-tree.ts";
import { type BranchCandidate, branchCandidates } from "./draft-ahead.ts";
import type { DraftModel, DraftModelCache } from "./draft-model.ts";
import { type DraftNode, Lookahead } from "./lookahead.ts";

export interface Plan extends TreeLimits {
  price: number;
  passes: number;
  /** The rest of a round, in this drafter's own time. At infinity, time is free. */
  roundMs: number;
  /** The most that the passes may take. */
  limitMs: number;
  /** To merge with, and to screen. */
  ngram?: Draft;
}

export interface ModelDraft {
  draft: Draft;
  workMs: number;
}

/** One sequence's drafts from a model. */
export interface ModelDrafter {
  /** The committed tokens that it has yet to read. */
  readonly behind: number;
  commit(tokens: readonly number[]): void;
  draft(plan: Plan): Promise<ModelDraft>;
  /** The draft that would follow if the forecast came true. Nothing, if the forecast is stale. */
  draftAfter?(forecast: Forecast, plan: Plan): Promise<ModelDraft | undefined>;
  /** One pass beyond the last draft. Returns its time, or nothing if there is no more worth reading. */
  readAhead?(): Promise<number | undefined>;
  close(): void;
}

export interface Start {
  /** The prompt, and then `at` tokens of the answer. */
  text: readonly number[];
  at: number;
}

/** The most nodes that one pass extends, and the most n-gram nodes that the first screens. */
const [WIDTH, SCREENED] = [4, 12];
/** Reading ahead stops at bets that are less likely than this. */
const LEAST_BET = 0.03;
const NO_NGRAM = new Map<number, number>();

export class ModelDrafting implements ModelDrafter {
  readonly lookahead: Lookahead;
  readonly #guesser: DraftModel;
  readonly #guessing: DraftModelCache;
  readonly #acceptance: Acceptance;
  /** Commits may come in the middle of a pass, and are taken in between passes. */
  #pending: number[] = [];
  #sent: Grown | undefined;

  constructor(
    guesser: DraftModel,
    guessing: DraftModelCache,
    start: Start,
    acceptance = new Acceptance(),
  ) {
    this.#guesser = guesser;
    this.#guessing = guessing;
    this.#acceptance = acceptance;
    this.lookahead = new Lookahead(guessing, guesser.window, start.text, start.at);
  }

  get behind(): number {
    return this.lookahead.behind + this.#pending.length;
  }

  commit(tokens: readonly number[]): void {
    this.#pending.push(...tokens);
  }

  async draft(plan: Plan): Promise<ModelDraft & Grown> {
    this.#takeCommits();
    const grown = await this.#grow(this.lookahead.root, plan);
    const sold = grown.draft.chances.filter((chance) => chance > plan.price).length;
    this.#sent = firstOf(grown, sold);
    return grown;
  }

  async draftAfter({ at, tokens }: Forecast, plan: Plan): Promise<ModelDraft | undefined> {
    this.#takeCommits();
    const { root } = this.lookahead;
    if (root.at !== at) return undefined;
    const end = tokens.reduce((twig, token) => twig.child(token), root);
    return this.#grow(end, plan);
  }

  async readAhead(): Promise<number | undefined> {
    if (!this.#sent || this.#pending.length > 0) return undefined;
    const bets = branchCandidates(this.lookahead.root, this.#sent, (twig) => this.#extend(twig));
    const twigs = bets.filter(({ chance }) => chance > LEAST_BET).map(({ twig }) => twig);
    const passMs = this.#passMs(twigs);
    if (twigs.length === 0 || passMs === Number.POSITIVE_INFINITY) return undefined;
    await this.lookahead.look(twigs);
    return passMs;
  }

  close(): void {
    this.#guessing.close();
  }

  async #grow(root: DraftNode, plan: Plan): Promise<ModelDraft & Grown> {
    const ngram = plan.ngram ?? emptyDraft(0);
    for (let [passes, workMs] = [0, 0]; ; passes++) {
      const grown = bestTree(root, ngram, this.#acceptance, plan);
      const twigs = passes < plan.passes ? this.#frontier(root, grown, plan, workMs) : [];
      const passMs = this.#passMs(twigs);
      if (twigs.length === 0 || workMs + passMs >= plan.limitMs) return { ...grown, workMs };
      await this.lookahead.look(twigs);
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

  /** What the next pass should read, if it pays. */
  #frontier(
    root: DraftNode,
    { draft, twigs }: Grown,
    { price, roundMs }: Plan,
    workMs: number,
  ): DraftNode[] {
    const tokensPerMs = (1 + expectedGain(draft.chances, price)) / (roundMs + workMs);
    const rowTokens = (this.#guesser.passMs(2, 2) - this.#guesser.passMs(1, 1)) * tokensPerMs;
    const gains = twigs
      .map((twig, node) => ({
        twig,
        gain: draft.chances[node]! * this.#acceptance.confidence - price,
      }))
      .filter(({ twig, gain }) => !twig.isRead && gain > rowTokens);
    if (!root.isRead) return [root, ...gains.slice(0, SCREENED).map(({ twig }) => twig)];

    const best = gains.slice(0, WIDTH);
    const frontier = best.map(({ twig }) => twig);
    const pays = sum(best.map(({ gain }) => gain)) > this.#passMs(frontier) * tokensPerMs;
    return pays ? frontier : [];
  }

  /** Without end, if they do not fit. */
  #passMs(twigs: readonly DraftNode[]): number {
    const { cells, wanted } = this.lookahead.cellsFor(twigs);
    const fits = cells.length <= this.lookahead.room;
    return fits ? this.#guesser.passMs(cells.length, wanted) : Number.POSITIVE_INFINITY;
  }

  #extend(twig: DraftNode): BranchCandidate[] {
    if (!twig.outlook) return [];
    const { tokens, chances } = this.#acceptance.weigh(twig.outlook, NO_NGRAM);
    return tokens.map((token, i) => ({ twig: twig.child(token), chance: chances[i]! }));
  }
}

function firstOf({ draft, twigs }: Grown, count: number): Grown {
  return { draft: firstNodes(draft, count), twigs: twigs.slice(0, count) };
}
