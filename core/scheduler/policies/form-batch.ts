import { type DecodeCandidate, decodeShape } from "./decode-candidate.ts";
import type { StepCost } from "./step-cost.ts";

/** The sequences that decode in a step, and the longest that the step may take. */
export interface Batch<C extends DecodeCandidate = DecodeCandidate> {
  candidates: C[];
  limitMs: number;
}

/** A sequence with no deadline is left out, for the sake of others' deadlines, this many steps at most. */
const MAX_STEPS_OUT = 2;

/**
 * Decides which sequences share the next step, and how long it may take (WISP, SpecServe). Those
 * that cannot wait always go. The rest join in order of tokens gained per unit of time added, while
 * the step stays within the tightest limit that can be met. A limit that cannot be met is ignored.
 */
export function formBatch<C extends DecodeCandidate>(
  ready: C[],
  cost: StepCost,
  now: number,
): Batch<C> {
  const limits = ready.map(({ deadline }) => deadline.stepLimitMs(now)).filter(Number.isFinite);
  if (limits.length === 0) return { candidates: ready, limitMs: Number.POSITIVE_INFINITY };

  const fullMs = cost.predictMs(decodeShape(ready));
  const canWait = ({ deadline }: C): boolean => {
    const leadMs = deadline.leadMs(now);
    if (leadMs === undefined) return deadline.idleMs(now) < (MAX_STEPS_OUT - 1) * fullMs;
    return leadMs > 2 * fullMs;
  };
  const chosen = ready.filter((candidate) => !canWait(candidate));
  let shape = decodeShape(chosen);
  const leastMs = cost.predictMs(chosen.length > 0 ? shape : decodeShape(ready.slice(0, 1)));
  const limitMs = Math.min(...limits.filter((limit) => limit >= leastMs));
  if (fullMs <= limitMs) return { candidates: ready, limitMs };

  const optional = ready.filter(canWait).map((candidate) => {
    const addedMs = cost.predictMs(decodeShape([candidate], shape)) - leastMs + 1e-3;
    return { candidate, tokensPerMs: candidate.deadline.tokensPerStep / addedMs };
  });
  for (const { candidate } of optional.sort((a, b) => b.tokensPerMs - a.tokensPerMs)) {
    shape = decodeShape([candidate], shape);
    if (chosen.length > 0 && cost.predictMs(shape) > limitMs) break;
    chosen.push(candidate);
  }
  return { candidates: chosen, limitMs };
}
