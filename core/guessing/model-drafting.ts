/**
 * Drafts for one sequence with a model. Each pass reads the likeliest nodes that it has not read. It
 * stops when the next pass is not expected to pay (SpecServe), as when a rejection is predicted (WISP).
 */
import { sum } from "../average.ts";
import { type Draft, emptyDraft, firstNodes, worthOf } from "../draft.ts";
import { Acceptance } from "./acceptance.ts";
import { bestTree, type Grown, type TreeLimits } from "./best-tree.ts";
import { type Bet, betsBeyond } from "./draft-ahead.ts";
import type { Guesser, Guessing } from "./guesser.ts";
import { Lookahead, type Twig } from "./lookahead.ts";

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

/** The most nodes that one pass extends, and the most n-gram nodes that the first screens. */
const [WIDTH, SCREENED] = [4, 12];
/** Reading ahead stops at bets that are less likely than this. */
const LEAST_BET = 0.03;
const NO_NGRAM = new Map<number, number>();

export class ModelDrafting {
  readonly #guesser: Guesser;
  readonly #guessing: Guessing;
  readonly #acceptance: Acceptance;
  readonly #lookahead: Lookahead;
  /** Commits may come in the middle of a pass, and are taken in between passes. */
  #pending: number[] = [];
  #sent: Grown | undefined;

  constructor(
    guesser: Guesser,
    guessing: Guessing,
    start: { text: readonly number[]; at: number },
    acceptance = new Acceptance(),
  ) {
    this.#guesser = guesser;
    this.#guessing = guessing;
    this.#acceptance = acceptance;
    this.#lookahead = new Lookahead(guessing, guesser.window, start.text, start.at);
  }

  /** The committed tokens that it has yet to read. */
  get behind(): number {
    return this.#lookahead.cellsFor([this.#lookahead.root]).cells.length + this.#pending.length;
  }

  commit(tokens: readonly number[]): void {
    this.#pending.push(...tokens);
  }

  async draft(plan: Plan): Promise<{ draft: Draft; workMs: number }> {
    this.#takeCommits();
    const lookahead = this.#lookahead;
    if (lookahead.room < this.behind + SCREENED + WIDTH) lookahead.prune();
    const ngram = plan.ngram ?? emptyDraft(0);
    for (let [passes, workMs] = [0, 0]; ; passes++) {
      const grown = bestTree(lookahead.root, ngram, this.#acceptance, plan);
      const twigs = passes < plan.passes ? this.#frontier(grown, plan, workMs) : [];
      const passMs = this.#passMs(twigs);
      if (twigs.length === 0 || workMs + passMs >= plan.limitMs) {
        const sold = grown.draft.chances.filter((chance) => chance > plan.price).length;
        this.#sent = firstOf(grown, sold);
        return { draft: grown.draft, workMs };
      }
      await lookahead.look(twigs);
      workMs += passMs;
    }
  }

  /** One pass beyond the last draft. Returns its time, or nothing if there is no more worth reading. */
  async readAhead(): Promise<number | undefined> {
    if (!this.#sent || this.#pending.length > 0) return undefined;
    const bets = betsBeyond(this.#lookahead.root, this.#sent, (twig) => this.#extend(twig));
    const twigs = bets.filter(({ chance }) => chance > LEAST_BET).map(({ twig }) => twig);
    const passMs = this.#passMs(twigs);
    if (twigs.length === 0 || passMs === Number.POSITIVE_INFINITY) return undefined;
    await this.#lookahead.look(twigs);
    return passMs;
  }

  close(): void {
    this.#guessing.close();
  }

  #takeCommits(): void {
    for (const token of this.#pending) {
      const { forecast } = this.#lookahead.root;
      if (forecast) this.#acceptance.learn(forecast, token);
      this.#lookahead.commit(token);
    }
    this.#pending = [];
  }

  /** What the next pass should read, if it pays. */
  #frontier({ draft, twigs }: Grown, { price, roundMs }: Plan, workMs: number): Twig[] {
    const { root } = this.#lookahead;
    const tokensPerMs = (1 + worthOf(draft.chances, price)) / (roundMs + workMs);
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
  #passMs(twigs: readonly Twig[]): number {
    const { cells, wanted } = this.#lookahead.cellsFor(twigs);
    const fits = cells.length <= this.#lookahead.room;
    return fits ? this.#guesser.passMs(cells.length, wanted) : Number.POSITIVE_INFINITY;
  }

  #extend(twig: Twig): Bet[] {
    if (!twig.outlook) return [];
    const { tokens, chances } = this.#acceptance.forecast(twig.outlook, NO_NGRAM);
    return tokens.map((token, i) => ({ twig: twig.child(token), chance: chances[i]! }));
  }
}

function firstOf({ draft, twigs }: Grown, count: number): Grown {
  return { draft: firstNodes(draft, count), twigs: twigs.slice(0, count) };
}
