/**
 * Rejection sampling against sparse proposals. One SIMD pass turns the logits into weights, with a
 * sum for each tile. A rejection then changes only the proposal's own tokens, and the last draw
 * scans one tile (after Wagner and others' fused kernel).
 */
import { Span, sumOfLanes } from "../span";
import { filterFloor, nextAbove } from "./filters";
import { argMax, exp4, logits, size, weigh, weightFrom, weights } from "./row";

const TILE = 256;

let tileSums = changetype<Span<f64>>(0);
let tiles = 0;

/**
 * Initialises the residual distribution from the filtered logits. Returns false if the row has a
 * NaN or no finite maximum.
 */
export function startResidual(temperature: f64, topK: i32, topP: f64, minP: f64): bool {
  const best = argMax();
  if (best < 0) return false;
  if (tiles === 0) {
    tiles = (size + TILE - 1) / TILE;
    tileSums = Span.allocate<f64>(tiles);
  }
  const peak = logits[best];
  let floor = filterFloor(peak, temperature, topK, 0);
  if (topP < 1) floor = nucleusFloor(peak, floor, temperature, topP);
  floor = max(floor, filterFloor(peak, temperature, 0, minP));

  const scale = f32x4.splat(<f32>(1 / temperature));
  for (let tile = 0; tile < tiles; tile++) {
    let sum = f32x4.splat(0);
    for (let i = tile * TILE, end = min(i + TILE, size); i < end; i += 4) {
      const x = logits.read4(i);
      const exponent = f32x4.pmax(
        f32x4.mul(f32x4.sub(x, f32x4.splat(peak)), scale),
        f32x4.splat(-80),
      );
      const weight = v128.and(exp4(exponent), f32x4.ge(x, f32x4.splat(floor)));
      weights.write4(i, weight);
      sum = f32x4.add(sum, weight);
    }
    tileSums[tile] = sumOfLanes(sum);
  }
  return true;
}

export function residualTotal(): f64 {
  let total: f64 = 0;
  for (let tile = 0; tile < tiles; tile++) total += tileSums[tile];
  return total;
}

export function computeResidual(token: i32): f64 {
  return token < size ? weights[token] : 0;
}

/**
 * Subtracts up to `weight` from a token's residual. Its tile is summed again, because subtracting
 * from the old sum would lose precision.
 */
export function reduceResidual(token: i32, weight: f64): void {
  if (token >= size) return;
  weights[token] = <f32>max(0, <f64>weights[token] - weight);
  const start = token - (token % TILE);
  let sum = f32x4.splat(0);
  for (let i = start, end = min(start + TILE, size); i < end; i += 4)
    sum = f32x4.add(sum, weights.read4(i));
  tileSums[token / TILE] = sumOfLanes(sum);
}

/** Samples from the residual by inverse CDF, at `share` in [0, 1). Returns -1 if it is empty. */
export function drawResidual(share: f64): i32 {
  let left = share * residualTotal();
  let chosen = -1;
  for (let tile = 0; tile < tiles && left >= 0; tile++) {
    if (tileSums[tile] === 0) continue;
    chosen = tile;
    left -= tileSums[tile];
  }
  if (chosen < 0) return -1;

  left += tileSums[chosen];
  let token = -1;
  for (let i = chosen * TILE, end = min(i + TILE, size); i < end && (left >= 0 || token < 0); i++) {
    if (weights[i] === 0) continue;
    token = i;
    left -= weights[i];
  }
  return token;
}

/**
 * Finds the lowest logit in the top-p nucleus, by bisection. A token is in the nucleus if the
 * tokens above it hold less than `topP` of the probability.
 */
function nucleusFloor(peak: f32, floor: f32, temperature: f64, topP: f64): f32 {
  weigh(peak, <f32>(1 / temperature));
  const nucleus = topP * weightFrom(floor);
  let outside = max(floor, <f32>(<f64>peak - 81 * temperature));
  if (weightFrom(nextAbove(outside)) < nucleus) return outside;
  let inside = peak;
  for (let middle = (outside + inside) / 2; middle > outside && middle < inside; ) {
    if (weightFrom(nextAbove(middle)) < nucleus) inside = middle;
    else outside = middle;
    middle = (outside + inside) / 2;
  }
  return inside;
}
