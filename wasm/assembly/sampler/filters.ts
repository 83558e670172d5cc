/** Each filter keeps the tokens whose logit reaches some floor. Ties at a floor are kept. */
import { logits, selectTop, size, top } from "./row";

export function filterFloor(peak: f32, temperature: f64, topK: i32, minP: f64): f32 {
  let floor = -f32.MAX_VALUE;
  if (topK > 0 && topK < size) {
    selectTop(topK);
    floor = max(floor, logits[top[0]]);
  }
  return minP > 0 ? max(floor, <f32>(<f64>peak + temperature * Math.log(minP))) : floor;
}

/** Never a subnormal above zero: the engine's thread reads those as zero, and a search would not end. */
export function nextAbove(x: f32): f32 {
  if (abs(x) < f32.MIN_NORMAL_VALUE) return f32.MIN_NORMAL_VALUE;
  return reinterpret<f32>(reinterpret<i32>(x) + (x > 0 ? 1 : -1));
}
