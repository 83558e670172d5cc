/** One row of logits, padded with -Infinity to whole groups, and the passes over it. */
import { multiplyAdd, Span, sumOfLanes } from "../span";

/** A row is padded to a multiple of this many tokens, so that passes can take four vectors at once. */
export const GROUP = 16;

export let logits = changetype<Span<f32>>(0);
export let size = 0;
/** The result of `findTop`, best first. */
export let top = changetype<Span<i32>>(0);
export let weights = changetype<Span<f32>>(0);
/** A bit for each token, for `applyMask`. */
let mask = changetype<Span<i32>>(0);

/** Allocates the buffers for a vocabulary, and returns the address at which to write logits. */
export function reserve(vocabSize: i32): usize {
  size = (vocabSize + GROUP - 1) & -GROUP;
  logits = Span.allocate<f32>(size);
  weights = Span.allocate<f32>(size);
  top = Span.allocate<i32>(size);
  mask = Span.allocate<i32>((size + 31) >> 5);
  for (let token = vocabSize; token < size; token++) logits[token] = -Infinity;
  return logits.getAddress(0);
}

export function maskAddress(): usize {
  return mask.getAddress(0);
}

/** Sets the logit of every token whose bit in the mask is 0 to -Infinity. */
export function applyMask(): void {
  const forbidden = f32x4.splat(-Infinity);
  for (let start = 0; start < size; start += 32) {
    let bits = mask[start >> 5];
    if (bits === -1) continue;
    for (let i = start, end = min(start + 32, size); i < end; i += 4, bits >>= 4) {
      const isZero = i32x4.eq(v128.and(i32x4.splat(bits), i32x4(1, 2, 4, 8)), i32x4.splat(0));
      logits.write4(i, v128.bitselect(forbidden, logits.read4(i), isZero));
    }
  }
}

/** Lane by lane, the largest of the group's four vectors. */
export function groupMax(group: i32): v128 {
  const low = f32x4.pmax(logits.read4(group), logits.read4(group + 4));
  return f32x4.pmax(low, f32x4.pmax(logits.read4(group + 8), logits.read4(group + 12)));
}

/** Returns the first token with the largest logit, or -1 for a NaN or no finite maximum. */
export function argMax(): i32 {
  let best = f32x4.splat(-Infinity);
  let broken = i32x4.splat(0);
  for (let i = 0; i < size; i += 4) {
    const x = logits.read4(i);
    best = f32x4.pmax(best, x);
    broken = v128.or(broken, f32x4.ne(x, x));
  }
  const low = max(f32x4.extract_lane(best, 0), f32x4.extract_lane(best, 1));
  const peak = max(low, max(f32x4.extract_lane(best, 2), f32x4.extract_lane(best, 3)));
  if (v128.any_true(broken) || abs(peak) === Infinity) return -1;

  let token = 0;
  while (!v128.any_true(f32x4.eq(logits.read4(token), f32x4.splat(peak)))) token += 4;
  while (logits[token] !== peak) token++;
  return token;
}

/** Sets each token's weight to exp((logit - peak) × scale). */
export function weigh(peak: f32, scale: f32): void {
  for (let i = 0; i < size; i += 4) {
    const exponent = f32x4.mul(f32x4.sub(logits.read4(i), f32x4.splat(peak)), f32x4.splat(scale));
    weights.write4(i, exp4(f32x4.pmax(exponent, f32x4.splat(-80))));
  }
}

/**
 * Sums the weights of tokens whose logit is at least `floor`, in blocks to limit rounding error.
 */
export function weightFrom(floor: f32): f64 {
  let total: f64 = 0;
  for (let block = 0; block < size; block += 256) {
    let sum = f32x4.splat(0);
    for (let i = block, end = min(block + 256, size); i < end; i += 4) {
      const kept = f32x4.ge(logits.read4(i), f32x4.splat(floor));
      sum = f32x4.add(sum, v128.and(weights.read4(i), kept));
    }
    total += sumOfLanes(sum);
  }
  return total;
}

/** Leaves the `count` best tokens in `top`, as a heap with the worst of them first. */
export function selectTop(count: i32): void {
  for (let token = 0; token < count; token++) top[token] = token;
  for (let i = count >> 1; i >= 0; i--) siftDown(i, count);
  for (let i = count & ~3; i < size; i += 4) {
    if (!v128.any_true(f32x4.gt(logits.read4(i), f32x4.splat(logits[top[0]])))) continue;
    for (let token = max(i, count); token < i + 4; token++) {
      if (logits[token] <= logits[top[0]]) continue;
      top[0] = token;
      siftDown(0, count);
    }
  }
}

/** Sorts the `count` best tokens into `top`, best first, and returns its address. */
export function findTop(count: i32): usize {
  selectTop(count);
  for (let end = count - 1; end > 0; end--) {
    const worst = top[0];
    top[0] = top[end];
    top[end] = worst;
    siftDown(0, end);
  }
  return top.getAddress(0);
}

function isWorse(a: i32, b: i32): bool {
  return logits[a] < logits[b] || (logits[a] === logits[b] && a > b);
}

function siftDown(start: i32, count: i32): void {
  const token = top[start];
  let at = start;
  for (let child = 2 * at + 1; child < count; child = 2 * at + 1) {
    if (child + 1 < count && isWorse(top[child + 1], top[child])) child++;
    if (!isWorse(top[child], token)) break;
    top[at] = top[child];
    at = child;
  }
  top[at] = token;
}

/** exp(x) for x in [-80, 0], as 2^n × exp(r) with |r| ≤ ln 2 / 2. Relative error is under 3e-7. */
export function exp4(x: v128): v128 {
  const n = f32x4.nearest(f32x4.mul(x, f32x4.splat(Mathf.LOG2E)));
  // ln 2 in two parts, the first of which multiplies n exactly.
  const r = multiplyAdd(n, f32x4.splat(2.1219444e-4), multiplyAdd(n, f32x4.splat(-0.693359375), x));
  let series = multiplyAdd(r, f32x4.splat(1.0 / 720), f32x4.splat(1.0 / 120));
  series = multiplyAdd(series, r, f32x4.splat(1.0 / 24));
  series = multiplyAdd(series, r, f32x4.splat(1.0 / 6));
  series = multiplyAdd(series, r, f32x4.splat(0.5));
  series = multiplyAdd(series, r, f32x4.splat(1));
  series = multiplyAdd(series, r, f32x4.splat(1));
  return i32x4.add(series, i32x4.shl(i32x4.trunc_sat_f32x4_s(n), 23));
}
