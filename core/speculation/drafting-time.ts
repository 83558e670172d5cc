import type { Clock } from "../util/clock.ts";
import { Ewma } from "../util/statistics.ts";

/** Learning from a commit, and starting a tree, take about as long as drafting this many nodes. */
export const FIXED_NODES = 4;

/** Measures how long drafting takes on this backend. That time counts: no step runs meanwhile. */
export class DraftingTime {
  readonly draftMs = new Ewma(0.02);
  readonly nodes = new Ewma(0.02);
  readonly catchUpMsPerToken = new Ewma(0.05);
  readonly clock: Clock;
  /** The time spent drafting since the controller last reset this, which it does at each step. */
  spentMs = 0;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  /** The average time to draft one node. */
  get nodeMs(): number {
    return this.draftMs.value / (FIXED_NODES + this.nodes.value);
  }
}
