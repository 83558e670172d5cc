/**
 * Predicts how long a step takes. The model is linear in the batch's shape, with a separate slope
 * between each two knots of its rows, since real curves bend. A Kalman filter fits it: first to a
 * profile, and then to every step that is served (TurboSpec, WISP).
 */

export interface StepShape {
  sequences: number;
  rows: number;
  logitRows: number;
  /** Cached tokens, summed over sequences; and summed over rows. */
  context: number;
  attended: number;
}

export const EMPTY_STEP: StepShape = {
  sequences: 0,
  rows: 0,
  logitRows: 0,
  context: 0,
  attended: 0,
};

/** A CPU kernel takes rows 6 or 12 at a time, and a GPU kernel takes a power of two. */
const KNOTS = [1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512];
/** Each term's prior standard deviation, as a share of a one-token step. */
const SPREADS = [1, 0.05, 0.02, 0.05, 5e-4, 5e-6, ...KNOTS.map((knot) => 0.15 / knot ** 0.75)];
const NOISE = 0.08;
/** How much of its prior variance a term regains with each step, so that the fit can move. */
const DRIFT = 1e-6;
/** The slopes move faster, because the curve bends sooner whenever something shares the cores. */
const KNOT_DRIFT = 1e-4;
const FIRST_KNOT = SPREADS.length - KNOTS.length;
/** A busy machine slows all steps alike. One factor follows that, much faster than the terms. */
const PACE_RATE = 0.1;
const MAX_SURPRISE = 1.5;

/** The shape with one more sequence. */
export function withSequence(
  shape: StepShape,
  cached: number,
  rows: number,
  logitRows: number,
): StepShape {
  return {
    sequences: shape.sequences + 1,
    rows: shape.rows + rows,
    logitRows: shape.logitRows + logitRows,
    context: shape.context + cached,
    attended: shape.attended + cached * rows,
  };
}

/** The shape with more draft nodes, for a sequence that has `cached` tokens. */
export function withNodes(shape: StepShape, nodes: number, cached: number): StepShape {
  const { sequences, rows, logitRows, context, attended } = shape;
  return {
    sequences,
    rows: rows + nodes,
    logitRows: logitRows + nodes,
    context,
    attended: attended + nodes * cached,
  };
}

export class StepCost {
  readonly #weights = Float64Array.from(SPREADS, (_, term) => Number(term === 0));
  readonly #covariance = SPREADS.map((spread, i) =>
    Float64Array.from(SPREADS, (_, j) => (i === j ? spread ** 2 : 0)),
  );
  #paceMs: number;

  /** The profile's first sample is a one-token step. */
  constructor(profile: readonly [shape: StepShape, ms: number][]) {
    this.#paceMs = Math.max(profile[0]![1], 1e-3);
    for (const [shape, ms] of profile) this.#fit(computeTerms(shape), ms / this.#paceMs);
  }

  predictMs(shape: StepShape): number {
    return this.#paceMs * Math.max(0.25, dot(this.#weights, computeTerms(shape)));
  }

  observe(shape: StepShape, ms: number): void {
    const predictedMs = this.predictMs(shape);
    const surprise = Math.min(MAX_SURPRISE, Math.max(1 / MAX_SURPRISE, ms / predictedMs));
    this.#fit(computeTerms(shape), (surprise * predictedMs) / this.#paceMs);
    this.#paceMs *= surprise ** PACE_RATE;
  }

  #fit(terms: Float64Array, cost: number): void {
    const spread = Float64Array.from(this.#covariance, (row) => dot(row, terms));
    const variance = dot(spread, terms) + (NOISE * Math.max(cost, 0.25)) ** 2;
    const error = cost - dot(this.#weights, terms);
    for (const [i, row] of this.#covariance.entries()) {
      this.#weights[i]! += (spread[i]! * error) / variance;
      for (let j = 0; j < row.length; j++) row[j]! -= (spread[i]! * spread[j]!) / variance;
      if (row[i]! < SPREADS[i]! ** 2)
        row[i]! += (i < FIRST_KNOT ? DRIFT : KNOT_DRIFT) * SPREADS[i]! ** 2;
    }
    for (let knot = FIRST_KNOT; knot < SPREADS.length; knot++) this.#keepRising(knot);
  }

  /**
   * A noisy sample can make a step seem shorter with more nodes, and the smaller size is then never
   * run again. This makes such a slope zero, by moving the terms that are least certain.
   */
  #keepRising(knot: number): void {
    const slope = (vector: Float64Array): number => vector[1]! + vector[2]! + vector[knot]!;
    const deficit = -slope(this.#weights);
    if (deficit <= 0) return;
    const spread = Float64Array.from(this.#covariance, slope);
    const variance = slope(spread);
    for (const [i, part] of spread.entries()) this.#weights[i]! += (part * deficit) / variance;
  }
}

/** A step is predicted hundreds of times, so its terms are written into one array. */
const terms = new Float64Array(SPREADS.length);

function computeTerms({ sequences, rows, logitRows, context, attended }: StepShape): Float64Array {
  terms[0] = 1;
  terms[1] = rows - 1;
  terms[2] = logitRows - 1;
  terms[3] = sequences - 1;
  terms[4] = context;
  terms[5] = attended;
  for (let i = 0; i < KNOTS.length; i++)
    terms[FIRST_KNOT + i] = Math.max(0, Math.min(rows, KNOTS[i + 1] ?? rows) - KNOTS[i]!);
  return terms;
}

function dot(a: Float64Array, b: Float64Array): number {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += a[i]! * b[i]!;
  return total;
}
