import type { Deadline } from "./deadline.ts";
import { EMPTY_STEP, type StepShape, withSequence } from "./step-cost.ts";

/** A sequence that is ready to decode, as the controller and its policies see it. */
export interface DecodeCandidate {
  deadline: Deadline;
  /** How many tokens its KV cache holds. */
  cached: number;
  /** The acceptance probability of each node of its draft, in falling order. */
  chances: readonly number[];
  /** This many of its nodes are verified whatever they cost. */
  minNodes: number;
}

/** The shape of `start` with these decodes added, each with one token and its `minNodes`. */
export function decodeShape(
  decodes: readonly Pick<DecodeCandidate, "cached" | "minNodes">[],
  start = EMPTY_STEP,
): StepShape {
  return decodes.reduce(
    (shape, { cached, minNodes }) => withSequence(shape, cached, 1 + minNodes, 1 + minNodes),
    start,
  );
}
