/**
 * One drafter for many targets (StarSD). Sequences queue first in, first out, and the drafter never
 * idles while one is waiting. A sequence that commits again while queued is still drafted for once.
 */
import { Average } from "../average.ts";

export interface Draftee {
  /** Makes a draft, and says how much work that was and how to send it. */
  draft(): { workMs: number; send(): void } | undefined;
}

/** Past this share of its time, the drafter's queue would slow every sequence. */
const MAX_LOAD = 0.8;

export class DraftQueue {
  readonly #queue = new Set<Draftee>();
  readonly #spend: (workMs: number) => Promise<void>;
  readonly #serviceMs = new Average(0.02);
  readonly #stepMs = new Average(0.02);
  #isServing = false;

  /** `spend` is told of each piece of work, and may pause to let messages through. */
  constructor(spend: (workMs: number) => Promise<void>) {
    this.#spend = spend;
  }

  get length(): number {
    return this.#queue.size;
  }

  /** N_max: the most sequences that can each have a draft for every step. */
  get maxSequences(): number {
    if (this.#serviceMs.value === 0) return Number.POSITIVE_INFINITY;
    return Math.max(1, Math.floor((MAX_LOAD * this.#stepMs.value) / this.#serviceMs.value));
  }

  add(draftee: Draftee, stepMs: number): void {
    this.#queue.add(draftee);
    this.#stepMs.add(stepMs);
    if (!this.#isServing) void this.#serve();
  }

  async #serve(): Promise<void> {
    this.#isServing = true;
    try {
      await Promise.resolve(); // Commits that came together are all seen first.
      for (const draftee of this.#queue) {
        this.#queue.delete(draftee);
        const result = draftee.draft();
        if (!result) continue;
        this.#serviceMs.add(result.workMs);
        await this.#spend(result.workMs);
        result.send();
      }
    } finally {
      this.#isServing = false;
    }
  }
}
