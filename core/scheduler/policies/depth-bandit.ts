/**
 * Decides how deep drafts may go at each load, with no speculation as one choice (Nightjar). It
 * goes by the tokens really accepted, so it corrects for wrong probabilities or a wrong cost model.
 *
 * A step also shows what every shallower depth would have given, so only deeper ones need probes.
 */
import { MAX_DRAFT_NODES } from "../../protocol/draft.ts";

export const DEPTHS = [0, 1, 2, 4, 8, MAX_DRAFT_NODES];

/** What a step gave, or would have given, at one depth. */
export interface Outcome {
  tokens: number;
  ms: number;
}

export interface DepthPolicy {
  /** `restartMs` is what the drafters would take to catch up, if they are idle. */
  choose(sequences: number, restartMs: number): number;
  /** `outcomes` has one for each of DEPTHS. Those deeper than `played` are lower bounds. */
  observe(sequences: number, played: number, outcomes: readonly Outcome[]): void;
}

const DEEPEST = DEPTHS.length - 1;
/** A shallower depth must be this much faster. The token budget already trims what is unlikely. */
const MARGIN = 1.01;
const DISCOUNT = 0.985;
const MIN_STEPS = 24;
const PROBE_PERIOD = 16;
/** The cost of restarting idle drafters is spread over this many steps. */
const HORIZON = 64;

/** One depth's speedup. It is a ratio of totals, because a mean of ratios is biased by variance. */
class Arm {
  readonly #own = { tokens: 0, ms: 0 };
  /** What the same steps would have given with no speculation. */
  readonly #plain = { tokens: 0, ms: 0 };

  get speedup(): number {
    return computeSpeedup(this.#own, this.#plain) || 1;
  }

  add(own: Outcome, plain: Outcome): void {
    for (const field of ["tokens", "ms"] as const) {
      this.#own[field] = DISCOUNT * this.#own[field] + own[field];
      this.#plain[field] = DISCOUNT * this.#plain[field] + plain[field];
    }
  }
}

interface Bucket {
  arms: Arm[];
  chosen: number;
  steps: number;
  plainMs: number;
}

export class DepthBandit implements DepthPolicy {
  readonly #buckets: Bucket[] = [];
  readonly #probePeriod: number;

  constructor(probePeriod = PROBE_PERIOD) {
    this.#probePeriod = probePeriod;
  }

  choose(sequences: number, restartMs: number): number {
    const bucket = this.#findBucket(sequences);
    if (bucket.steps < MIN_STEPS) return DEPTHS[DEEPEST]!;
    const restart = bucket.chosen === 0 ? 1 + restartMs / (HORIZON * bucket.plainMs) : 1;
    const speedups = bucket.arms.map((arm, index) => arm.speedup / (index > 0 ? restart : 1));
    const best = Math.max(...speedups);
    bucket.chosen = speedups.findLastIndex((speedup) => MARGIN * speedup >= best);
    return DEPTHS[bucket.steps % this.#probePeriod === 0 ? DEEPEST : bucket.chosen]!;
  }

  observe(sequences: number, played: number, outcomes: readonly Outcome[]): void {
    const bucket = this.#findBucket(sequences);
    const plain = outcomes[0]!;
    bucket.steps++;
    bucket.plainMs = plain.ms;
    const reached = outcomes[DEPTHS.indexOf(played)]!;
    for (const [index, arm] of bucket.arms.entries()) {
      // A deeper arm learns only from a sequence whose length rule let it go deeper, with a gain.
      const outcome = outcomes[index]!;
      const isImprovement =
        outcome.tokens > reached.tokens &&
        computeSpeedup(outcome, plain) > Math.max(1, arm.speedup);
      if (DEPTHS[index]! <= played || isImprovement) arm.add(outcome, plain);
    }
  }

  #findBucket(sequences: number): Bucket {
    const index = Math.ceil(Math.log2(sequences));
    this.#buckets[index] ??= {
      arms: DEPTHS.map(() => new Arm()),
      chosen: DEEPEST,
      steps: 0,
      plainMs: 1,
    };
    return this.#buckets[index];
  }
}

function computeSpeedup(own: Outcome, plain: Outcome): number {
  return own.tokens / own.ms / (plain.tokens / plain.ms);
}
