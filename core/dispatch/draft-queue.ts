/**
 * One drafter for many targets (StarSD). Sequences queue first in, first out, and the drafter never
 * idles while one is waiting. A sequence that commits again while queued is still drafted for once.
 */

import { type Clock, sleep } from "../util/clock.ts";
import { Ewma } from "../util/statistics.ts";

/** A finished piece of drafting. */
export interface DraftTurn {
  workMs: number;
  /** The part of `workMs` that a refiner took. It backs off under load, so N_max leaves it out. */
  refinerMs: number;
  send(): void;
}

export interface QueuedDrafter {
  draft(): Promise<DraftTurn | undefined>;
  /** Uses idle time for one piece of work towards the next draft, if there is any. */
  workAhead(): Promise<DraftTurn | undefined>;
}

/** Past this share of its time, the drafter's queue would slow every sequence. */
const MAX_LOAD = 0.8;
/** Work ahead cannot be interrupted, so it gets only this share of a step. */
const WORK_AHEAD_SHARE = 0.8;

export class DraftQueue {
  readonly #queue = new Set<QueuedDrafter>();
  /** The drafters with work ahead, and the time that each may still spend on it. */
  readonly #ahead = new Map<QueuedDrafter, number>();
  readonly #spend: (workMs: number) => Promise<void>;
  readonly #clock: Clock;
  readonly #serviceMs = new Ewma(0.02);
  readonly #stepMs = new Ewma(0.02);
  #isServing = false;

  /** `spend` is told of each piece of work, and may pause to let messages through. */
  constructor(spend: (workMs: number) => Promise<void>, clock: Clock) {
    this.#spend = spend;
    this.#clock = clock;
  }

  get length(): number {
    return this.#queue.size;
  }

  /** N_max: the most sequences that can each have a draft for every step. */
  get maxSequences(): number {
    if (this.#serviceMs.value === 0) return Number.POSITIVE_INFINITY;
    return Math.max(1, Math.floor((MAX_LOAD * this.#stepMs.value) / this.#serviceMs.value));
  }

  add(drafter: QueuedDrafter, stepMs: number): void {
    this.#queue.add(drafter);
    this.#stepMs.add(stepMs);
    if (!this.#isServing) void this.#serve();
  }

  /** Lets a drafter work ahead during the backend's step, while no other is waiting. */
  addWorkAhead(drafter: QueuedDrafter): void {
    this.#ahead.set(drafter, WORK_AHEAD_SHARE * this.#stepMs.value);
    if (!this.#isServing) void this.#serve();
  }

  async #serve(): Promise<void> {
    this.#isServing = true;
    try {
      await Promise.resolve(); // Commits that came together are all seen first.
      while (this.#queue.size + this.#ahead.size > 0) {
        const [drafter] = this.#queue;
        await (drafter ? this.#draft(drafter) : this.#workAhead());
      }
    } finally {
      this.#isServing = false;
    }
  }

  async #draft(drafter: QueuedDrafter): Promise<void> {
    this.#queue.delete(drafter);
    this.#ahead.delete(drafter);
    const turn = await drafter.draft();
    if (!turn) return;
    this.#serviceMs.add(turn.workMs - turn.refinerMs);
    await this.#spend(turn.workMs);
    turn.send();
    if (turn.refinerMs > 0) this.addWorkAhead(drafter);
  }

  async #workAhead(): Promise<void> {
    const [drafter, leftMs] = this.#ahead.entries().next().value!;
    this.#ahead.delete(drafter);
    await sleep(this.#clock, 0); // Lets the last draft leave, and commits come in.
    const turn = this.#queue.size === 0 ? await drafter.workAhead() : undefined;
    if (!turn) return;
    const { workMs } = turn;
    await this.#spend(workMs);
    turn.send();
    if (leftMs > 2 * workMs) this.#ahead.set(drafter, leftMs - workMs);
  }
}
