/** Decides how much prompt shares a step with decoding (HAT's chunked prefill). */
import { type StepCost, type StepShape, withPart } from "./step-cost.ts";

/** With nobody to delay, larger chunks gain nothing more, and keep newcomers waiting. */
const MAX_CHUNK = 256;
/** Prompts must advance even under a heavy decoding load. */
const MIN_CHUNK = 16;
/** A step with prefill may take this many times as long as one without. */
const MAX_STRETCH = 4;

export function prefillChunk(decoding: StepShape, cached: number, cost: StepCost): number {
  if (decoding.sequences === 0) return MAX_CHUNK;
  const limitMs = MAX_STRETCH * cost.predictMs(decoding);
  let chunk = MAX_CHUNK;
  while (chunk > MIN_CHUNK && cost.predictMs(withPart(decoding, cached, chunk, 0)) > limitMs) {
    chunk -= MIN_CHUNK;
  }
  return chunk;
}
