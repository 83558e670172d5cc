/**
 * Top-k and min-p as a floor: a token is kept if its logit is at least the floor, ties included.
 */
import { logits, selectTop, size, top } from "./row";

/** Returns the lowest logit that top-k and min-p keep. `peak` is the largest logit. */
export function filterFloor(peak: f32, temperature: f64, topK: i32, minP: f64): f32 {
  let floor = -f32.MAX_VALUE;
  if (topK > 0 && topK < size) {
    selectTop(topK);
    floor = max(floor, logits[top[0]]);
  }
  return minP > 0 ? max(floor, <f32>(<f64>peak + temperature * Math.log(minP))) : floor;
}

/**
 * Returns the next float above `x`, skipping subnormals. The engine's thread treats subnormals as
 * zero, so a search that stepped through them would never end.
 */
export function nextAbove(x: f32): f32 {
  if (abs(x) < f32.MIN_NORMAL_VALUE) return f32.MIN_NORMAL_VALUE;
  return reinterpret<f32>(reinterpret<i32>(x) + (x > 0 ? 1 : -1));
}
