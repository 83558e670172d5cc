/**
 * Exact sampling by Gumbel-max, with temperature, filters and noise fused into passes over the raw
 * logits. Nothing is sorted or normalised.
 */
import { gumbel, noiseBits, noiseBits4, positionKey, sequenceKey } from "../noise";
import { multiplyAdd } from "../span";
import { filterFloor, nextAbove } from "./filters";
import { argMax, logits, size, weigh, weightFrom } from "./row";

export {
  drawResidual,
  reduceResidual,
  residualOf,
  residualTotal,
  startResidual,
} from "./rejection";
export { findTop, reserve } from "./row";

/** Below this, the scaled logits leave the range of a float, and the draw is greedy. */
const MIN_TEMPERATURE = 1e-6;

/** Returns the token, or -1 if the row is not a distribution. Ties at a filter's edge are kept. */
export function sample(
  seed: f64,
  choice: i32,
  position: i32,
  temperature: f64,
  topK: i32,
  topP: f64,
  minP: f64,
): i32 {
  const best = argMax();
  if (best < 0 || temperature < MIN_TEMPERATURE) return best;
  const key = positionKey(sequenceKey(seed, choice), position);
  const peak = logits[best];

  let floor = filterFloor(peak, temperature, topK, 0);
  let nucleus: f64 = 0;
  if (topP < 1) {
    weigh(peak, <f32>(1 / temperature));
    nucleus = topP * weightFrom(floor);
  }
  floor = max(floor, filterFloor(peak, temperature, 0, minP));

  // The nucleus is never listed. A winner outside it rules out itself and all below it, and the
  // same noise is raced again: the first winner inside is the winner of the nucleus.
  let token = race(key, best, floor, temperature);
  while (topP < 1 && logits[token] < peak) {
    floor = nextAbove(logits[token]);
    if (weightFrom(floor) < nucleus) break;
    token = race(key, best, floor, temperature);
  }
  return token;
}

export function logSumExp(): f64 {
  const peak = logits[max(argMax(), 0)];
  weigh(peak, 1);
  return <f64>peak + Math.log(weightFrom(-f32.MAX_VALUE));
}

export function noise(seed: f64, choice: i32, position: i32, token: i32): f64 {
  return gumbel(noiseBits(positionKey(sequenceKey(seed, choice), position), token));
}

/** The argmax of logit / temperature + noise, over the logits that are at least `floor`. */
function race(key: u64, best: i32, floor: f32, temperature: f64): i32 {
  const peak = logits[best];
  const scale = f32x4.splat(<f32>(1 / temperature));
  let winner = best;
  let record = gumbel(noiseBits(key, best));

  for (let i = 0; i < size; i += 4) {
    const x = logits.read4(i);
    const kept = f32x4.ge(x, f32x4.splat(floor));
    if (!v128.any_true(kept)) continue;
    const bits = noiseBits4(key, i32x4.add(i32x4.splat(i), i32x4(0, 1, 2, 3)));
    const ceiling = multiplyAdd(f32x4.sub(x, f32x4.splat(peak)), scale, noiseCeiling(bits));
    if (!v128.any_true(v128.and(kept, f32x4.ge(ceiling, f32x4.splat(<f32>record))))) continue;

    for (let token = i; token < i + 4; token++) {
      if (logits[token] < floor) continue;
      const score = (<f64>logits[token] - <f64>peak) / temperature + gumbel(noiseBits(key, token));
      if (score <= record) continue;
      record = score;
      winner = token;
    }
  }
  return winner;
}

/**
 * An upper bound on the noise, so that only contenders pay for logarithms. The noise of a uniform v
 * is at most -ln v, and a float's bits, read as an integer, never overstate its base-2 logarithm.
 */
function noiseCeiling(bits: v128): v128 {
  const floatBits = f32x4.convert_i32x4_s(f32x4.convert_i32x4_s(i32x4.shr_u(bits, 8)));
  const roundingMargin: f32 = 0.01;
  const offset = f32x4.splat((127 + 24) * Mathf.LN2 + roundingMargin);
  return multiplyAdd(floatBits, f32x4.splat(-Mathf.LN2 / 8388608), offset);
}
