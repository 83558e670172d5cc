/** Where one sequence stands against its `slo`. Time per token is judged as an average. */

import type { Slo } from "../../protocol/generation.ts";
import { Ewma } from "../../util/statistics.ts";

/** The scheduler aims at this share of each deadline, to leave time for the link and for noise. */
const AIM = 0.9;
/** A lead is spent, and a lag made up, over this many steps. */
const SMOOTHING = 4;
/** A request with no `ttft_ms`, or that has missed it, goes ahead of all newer ones after this long. */
const MAX_QUEUE_MS = 10_000;

export class Deadline {
  readonly #slo: Slo;
  readonly #openedAt: number;
  readonly #tokensPerStep = new Ewma(0.15);
  #firstAt: number | undefined;
  #lastAt: number;
  #laterTokens = 0;

  constructor(slo: Slo, now: number) {
    this.#slo = slo;
    this.#openedAt = this.#lastAt = now;
  }

  get tokensPerStep(): number {
    return this.#tokensPerStep.value || 1;
  }

  recordCommit(tokens: number, now: number): void {
    if (this.#firstAt !== undefined) {
      this.#laterTokens += tokens;
      this.#tokensPerStep.add(tokens);
    }
    this.#firstAt ??= now;
    this.#lastAt = now;
  }

  /** When its prefill should be over. A preempted answer that has already begun is overdue. */
  prefillDueAt(now: number): number {
    if (this.#firstAt !== undefined) return this.#openedAt;
    const latest = this.#openedAt + MAX_QUEUE_MS;
    const target = this.#openedAt + AIM * (this.#slo.ttftMs ?? Number.POSITIVE_INFINITY);
    return target > now ? Math.min(target, latest) : latest;
  }

  idleMs(now: number): number {
    return now - this.#lastAt;
  }

  /** How far ahead of its schedule it is. Undefined without `tpot_ms`, or before the first token. */
  leadMs(now: number): number | undefined {
    const { tpotMs } = this.#slo;
    if (tpotMs === undefined || this.#firstAt === undefined) return undefined;
    return AIM * tpotMs * this.#laterTokens - (now - this.#firstAt);
  }

  /** The longest step that keeps it on schedule, at its average tokens per step (SpecServe's cap). */
  stepLimitMs(now: number): number {
    const leadMs = this.leadMs(now);
    if (leadMs === undefined) return Number.POSITIVE_INFINITY;
    return AIM * this.#slo.tpotMs! * this.tokensPerStep + leadMs / SMOOTHING;
  }

  /** The tokens that it needs from a step of this length to be on schedule (AdaServe's A). */
  tokensNeeded(now: number, stepMs: number): number {
    const leadMs = this.leadMs(now);
    return leadMs === undefined ? 0 : (stepMs - leadMs) / (AIM * this.#slo.tpotMs!);
  }
}
