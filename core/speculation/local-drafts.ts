/** The backend's own drafter for one sequence. It does no work until a draft is wanted. */

import { type Draft, type Drafting, emptyDraft, type Hint } from "../protocol/draft.ts";
import type { Clock } from "../util/clock.ts";
import { Ewma } from "../util/statistics.ts";

/** Learning from a commit, and starting a tree, take about as long as drafting this many nodes. */
export const FIXED_NODES = 4;

/** What drafting takes on this backend. No step runs meanwhile. */
export class DraftingTime {
  readonly draftMs = new Ewma(0.02);
  readonly nodes = new Ewma(0.02);
  readonly catchUpMsPerToken = new Ewma(0.05);
  readonly clock: Clock;
  /** Since it was last reset. */
  spentMs = 0;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  get nodeMs(): number {
    return this.draftMs.value / (FIXED_NODES + this.nodes.value);
  }
}

/** Of a long backlog, only the end is learnt from. The rest is just indexed. */
const LEARNT_TOKENS = 8;

export class LocalDrafts {
  readonly #open: () => Drafting | undefined;
  readonly #time: DraftingTime;
  #drafting: Drafting | undefined;
  #unreadPrompt: number;
  #backlog: { tokens: number[]; hints: Hint[][]; steps: number } = {
    tokens: [],
    hints: [],
    steps: 0,
  };

  constructor(open: () => Drafting | undefined, promptLength: number, time: DraftingTime) {
    this.#open = open;
    this.#unreadPrompt = promptLength;
    this.#time = time;
  }

  get restartMs(): number {
    return this.#time.catchUpMsPerToken.value * (this.#unreadPrompt + this.#backlog.tokens.length);
  }

  commit(tokens: readonly number[], hints: readonly Hint[][]): void {
    for (const [i, token] of tokens.entries()) {
      this.#backlog.tokens.push(token);
      this.#backlog.hints.push(hints[i] ?? []);
    }
    this.#backlog.steps++;
  }

  draft(maxNodes: number, minChance: number): Draft {
    const { clock, draftMs, nodes } = this.#time;
    const startedAt = clock.now();
    const isRestart = this.#unreadPrompt > 0 || this.#backlog.steps > 1;
    if (isRestart) this.#catchUp();
    const caughtUpAt = clock.now();
    this.#drafting?.commit(this.#backlog.tokens, this.#backlog.hints);
    this.#backlog = { tokens: [], hints: [], steps: 0 };
    const draft = this.#drafting?.draft(maxNodes, minChance) ?? emptyDraft(-1);
    draftMs.add(clock.now() - caughtUpAt);
    nodes.add(draft.tokens.length);
    this.#time.spentMs += clock.now() - startedAt;
    return draft;
  }

  close(): void {
    this.#drafting?.close();
  }

  #catchUp(): void {
    const { clock, catchUpMsPerToken } = this.#time;
    const { tokens, hints } = this.#backlog;
    const startedAt = clock.now();
    const count = Math.max(0, tokens.length - LEARNT_TOKENS);
    const behind = this.#unreadPrompt + count;
    if (this.#unreadPrompt > 0) this.#drafting = this.#open();
    this.#unreadPrompt = 0;
    this.#drafting?.commit(tokens.splice(0, count), hints.splice(0, count), false);
    if (behind > 0) catchUpMsPerToken.add((clock.now() - startedAt) / behind);
  }
}
