/**
 * Everything that the drafter learns, in one block: the values, then Adagrad's sums of squared
 * gradients. The layout is a stored format: see WEIGHTS_VERSION in `wasm/drafter.ts`.
 */
import { multiplyAdd, Span } from "../span";
import { LEVELS } from "./candidate-table";

export const GATE_INPUTS = 4;
export const FEATURES = LEVELS + 24;
export const HIDDEN = 32;

export const GATES = 0;
export const DIRECT = GATES + LEVELS * GATE_INPUTS;
export const INNER = DIRECT + FEATURES;
export const OUTER = INNER + FEATURES * HIDDEN;
export const WEIGHT_COUNT = OUTER + HIDDEN;

const RATE: f32 = 0.09;
/** Added to Adagrad's denominator, to keep the first steps small. */
const MIN_SQUARES: f32 = 0.5;
/** Adagrad's sums decay, so that the learning rate stays above zero and adapts to new text. */
const DECAY: f32 = 0.9999;

/** The gradient of one symbol's log-likelihood. */
export const gradient = Span.allocate<f32>(WEIGHT_COUNT);

/** Applies `gradient` to the weights with Adagrad, and then clears it. */
export function ascend(weights: Span<f32>): void {
  const squares = weights.from(WEIGHT_COUNT);
  for (let i = 0; i < WEIGHT_COUNT; i += 4) {
    const slope = gradient.read4(i);
    if (!v128.any_true(slope)) continue;
    const sum = multiplyAdd(slope, slope, f32x4.mul(squares.read4(i), f32x4.splat(DECAY)));
    const size = f32x4.div(f32x4.splat(RATE), f32x4.sqrt(f32x4.add(sum, f32x4.splat(MIN_SQUARES))));
    squares.write4(i, sum);
    weights.write4(i, multiplyAdd(slope, size, weights.read4(i)));
  }
  gradient.clear(WEIGHT_COUNT);
}
