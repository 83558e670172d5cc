/**
 * One drafter for many targets (StarSD). Sequences queue first in, first out, and the drafter never
 * idles while one is waiting. A sequence that commits again while queued is still drafted for once.
 */

import { type Clock, sleep } from "../util/clock.ts";
import { Ewma } from "../util/statistics.ts";

export interface Turn {
  workMs: number;
  /** The part of that work which a draft model did, and which yields to load by itself. */
  modelMs: number;
  send(): void;
}

export interface Draftee {
  draft(): Promise<Turn | undefined>;
  /** Uses spare time for a piece of work towards the next draft, if there is any. */
  readAhead(): Promise<Turn | undefined>;
}

/** Past this share of its time, the drafter's queue would slow every sequence. */
const MAX_LOAD = 0.8;
/** A pass cannot be interrupted, so reading ahead ends well before the verdict is due. */
const SPARE_SHARE = 0.8;

export class DraftQueue {
  readonly #queue = new Set<Draftee>();
  /** Those with something to read ahead, and the time that each may still spend on it. */
  readonly #spare = new Map<Draftee, number>();
  readonly #spend: (workMs: number) => Promise<void>;
  /** Lets the draft that was just made leave, and commits come in. */
  readonly #pause: () => Promise<void>;
  readonly #serviceMs = new Ewma(0.02);
  readonly #stepMs = new Ewma(0.02);
  #isServing = false;

  /** `spend` is told of each piece of work, and may pause to let messages through. */
  constructor(spend: (workMs: number) => Promise<void>, clock: Clock) {
    this.#spend = spend;
    this.#pause = () => sleep(clock, 0);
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

  /** It has something to do before the verdict, if nobody is waiting. */
  addSpare(draftee: Draftee): void {
    this.#spare.set(draftee, SPARE_SHARE * this.#stepMs.value);
    if (!this.#isServing) void this.#serve();
  }

  async #serve(): Promise<void> {
    this.#isServing = true;
    try {
      await Promise.resolve(); // Commits that came together are all seen first.
      while (this.#queue.size + this.#spare.size > 0) {
        const [draftee] = this.#queue;
        await (draftee ? this.#takeTurn(draftee) : this.#readAhead());
      }
    } finally {
      this.#isServing = false;
    }
  }

  async #takeTurn(draftee: Draftee): Promise<void> {
    this.#queue.delete(draftee);
    this.#spare.delete(draftee);
    const turn = await draftee.draft();
    if (!turn) return;
    this.#serviceMs.add(turn.workMs - turn.modelMs);
    await this.#spend(turn.workMs);
    turn.send();
    if (turn.modelMs > 0) this.addSpare(draftee);
  }

  async #readAhead(): Promise<void> {
    const [draftee, leftMs] = this.#spare.entries().next().value!;
    this.#spare.delete(draftee);
    await this.#pause();
    const turn = this.#queue.size === 0 ? await draftee.readAhead() : undefined;
    if (!turn) return;
    const { workMs } = turn;
    await this.#spend(workMs);
    turn.send();
    if (leftMs > 2 * workMs) this.#spare.set(draftee, leftMs - workMs);
  }
}
