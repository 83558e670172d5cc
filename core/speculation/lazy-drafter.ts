import { type Draft, type Drafting, emptyDraft, type Hint } from "../protocol/draft.ts";
import type { DraftingTime } from "./drafting-time.ts";

/** The drafter learns from this many tokens at the end of a backlog, and only indexes the rest. */
const LEARNT_TOKENS = 8;

/**
 * Wraps the backend's drafter for one sequence, so that it does no work until a draft is wanted.
 * Commits pile up in a backlog until then. It also times the work.
 */
export class LazyDrafter {
  readonly #open: () => Drafting | undefined;
  readonly #time: DraftingTime;
  #drafting: Drafting | undefined;
  #unindexedPrompt: number;
  #backlog: { tokens: number[]; hints: Hint[][]; steps: number } = {
    tokens: [],
    hints: [],
    steps: 0,
  };

  constructor(open: () => Drafting | undefined, promptLength: number, time: DraftingTime) {
    this.#open = open;
    this.#unindexedPrompt = promptLength;
    this.#time = time;
  }

  /** How long it would take to index the prompt and the backlog. */
  get restartMs(): number {
    const behind = this.#unindexedPrompt + this.#backlog.tokens.length;
    return this.#time.catchUpMsPerToken.value * behind;
  }

  commit(tokens: readonly number[], hints: readonly Hint[][]): void {
    for (const [i, token] of tokens.entries()) {
      this.#backlog.tokens.push(token);
      this.#backlog.hints.push(hints[i] ?? []);
    }
    this.#backlog.steps++;
  }

  draft(maxNodes: number, minAcceptProb: number, minNodes: number): Draft {
    const { clock, draftMs, nodes } = this.#time;
    const startedAt = clock.now();
    const isRestart = this.#unindexedPrompt > 0 || this.#backlog.steps > 1;
    if (isRestart) this.#catchUp();
    const caughtUpAt = clock.now();
    this.#drafting?.commit(this.#backlog.tokens, this.#backlog.hints);
    this.#backlog = { tokens: [], hints: [], steps: 0 };
    const draft = this.#drafting?.draft(maxNodes, minAcceptProb, minNodes) ?? emptyDraft(-1);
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
    const behind = this.#unindexedPrompt + count;
    if (this.#unindexedPrompt > 0) this.#drafting = this.#open();
    this.#unindexedPrompt = 0;
    this.#drafting?.commit(tokens.splice(0, count), hints.splice(0, count), false);
    if (behind > 0) catchUpMsPerToken.add((clock.now() - startedAt) / behind);
  }
}
