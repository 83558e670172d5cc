/** Decides how much prompt shares a step with decoding (HAT's chunked prefill). */
import { type StepCost, type StepShape, withSequence } from "./step-cost.ts";

export interface PendingPrefill {
  cached: number;
  remaining: number;
  /** The time until its prefill is due to end. */
  leftMs: number;
  /** The engine's largest chunk, if it names one. */
  maxChunk?: number;
}

/** On a CPU, larger chunks are no faster per token, and keep new requests waiting. */
const MAX_CHUNK = 256;
/** Prompts must advance even under a heavy decoding load. */
const MIN_CHUNK = 16;
/** A step with prefill may take this many times as long as one without. */
const MAX_STRETCH = 4;

/** The chunk's size. The step may exceed the decodes' `limitMs` if the prefill would be late otherwise. */
export function prefillChunk(
  decoding: StepShape,
  { cached, remaining, leftMs, maxChunk = MAX_CHUNK }: PendingPrefill,
  cost: StepCost,
  limitMs: number,
): number {
  if (decoding.sequences === 0) return maxChunk;
  const msWith = (chunk: number): number =>
    cost.predictMs(withSequence(decoding, cached, chunk, 0));
  const isInTime = (chunk: number): boolean =>
    (Math.ceil(remaining / chunk) + 1) * msWith(chunk) <= leftMs;
  const stretchMs = MAX_STRETCH * cost.predictMs(decoding);

  let chunk = maxChunk;
  while (chunk > MIN_CHUNK && msWith(chunk) > stretchMs) chunk -= MIN_CHUNK;
  while (chunk > MIN_CHUNK && msWith(chunk) > limitMs && isInTime(chunk - MIN_CHUNK))
    chunk -= MIN_CHUNK;
  return chunk;
}
