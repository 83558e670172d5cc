/**
 * Exact sampling by Gumbel-max, with temperature, filters and noise fused into passes over the raw
 * logits. Nothing is sorted or normalised.
 */
import { gumbel, noiseBits, noiseBits4, positionKey, sequenceKey } from "../noise";
import { multiplyAdd } from "../span";
import { filterFloor, nextAbove } from "./filters";
import { argMax, GROUP, groupMax, logits, size, weigh, weightFrom } from "./row";

export {
  computeResidual,
  drawResidual,
  reduceResidual,
  residualTotal,
  startResidual,
} from "./rejection";
export { applyMask, findTop, maskAddress, reserve } from "./row";

/** Below this temperature the scaled logits would overflow a float, so sampling is greedy. */
const MIN_TEMPERATURE = 1e-6;

/**
 * Samples a token from the row of logits. Returns -1 if the row has a NaN or no finite maximum.
 * Tokens that tie at a filter's threshold are kept.
 */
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

  // Top-p without sorting. If the argmax lies outside the nucleus, so does every token with a logit
  // as low. Those are excluded, and the argmax is taken again with the same noise. The first result
  // inside the nucleus is the argmax over the nucleus.
  let token = noisyArgMax(key, best, floor, temperature);
  while (topP < 1 && logits[token] < peak) {
    floor = nextAbove(logits[token]);
    if (weightFrom(floor) < nucleus) break;
    token = noisyArgMax(key, best, floor, temperature);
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
function noisyArgMax(key: u64, best: i32, floor: f32, temperature: f64): i32 {
  const peak = logits[best];
  const scale = f32x4.splat(<f32>(1 / temperature));
  let winner = best;
  let bestScore = gumbel(noiseBits(key, best));

  for (let group = 0; group < size; group += GROUP) {
    const x = groupMax(group);
    const kept = f32x4.ge(x, f32x4.splat(floor));
    if (!v128.any_true(kept)) continue;
    // No token of a lane scores more than its largest logit would with its largest noise.
    const most = noiseCeiling(leastBits(key, group));
    const ceiling = multiplyAdd(f32x4.sub(x, f32x4.splat(peak)), scale, most);
    if (!v128.any_true(v128.and(kept, f32x4.ge(ceiling, f32x4.splat(<f32>bestScore))))) continue;

    for (let token = group; token < group + GROUP; token++) {
      if (logits[token] < floor) continue;
      const score = (<f64>logits[token] - <f64>peak) / temperature + gumbel(noiseBits(key, token));
      if (score <= bestScore) continue;
      bestScore = score;
      winner = token;
    }
  }
  return winner;
}

/** Lane by lane, the least of a group's random bits, which gives its largest noise. */
function leastBits(key: u64, group: i32): v128 {
  const tokens = i32x4.add(i32x4.splat(group), i32x4(0, 1, 2, 3));
  const first = inline.always(noiseBits4(key, tokens));
  const second = inline.always(noiseBits4(key, i32x4.add(tokens, i32x4.splat(4))));
  const third = inline.always(noiseBits4(key, i32x4.add(tokens, i32x4.splat(8))));
  const fourth = inline.always(noiseBits4(key, i32x4.add(tokens, i32x4.splat(12))));
  return i32x4.min_u(i32x4.min_u(first, second), i32x4.min_u(third, fourth));
}

/**
 * Returns a cheap upper bound on the noise, so that logarithms are computed only for tokens that
 * could be the argmax. The noise of a uniform v is at most -ln v, and a float's bits, read as an
 * integer, never overstate its base-2 logarithm.
 */
function noiseCeiling(bits: v128): v128 {
  const floatBits = f32x4.convert_i32x4_s(f32x4.convert_i32x4_s(i32x4.shr_u(bits, 8)));
  const roundingMargin: f32 = 0.01;
  const offset = f32x4.splat((127 + 24) * Mathf.LN2 + roundingMargin);
  return multiplyAdd(floatBits, f32x4.splat(-Mathf.LN2 / 8388608), offset);
}
