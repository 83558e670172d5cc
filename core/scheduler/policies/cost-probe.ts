import { type StepCost, type StepShape, withNodes } from "./step-cost.ts";

/** The share of decoding time that probes may add. */
const TIME_SHARE = 0.004;
/** No probe is charged less than this share of a step, however cheap it is predicted to be. */
const LEAST_CHARGE = 0.03;

/**
 * Now and then lets a step verify one node more than the cost model advises. The model learns only
 * from steps that run, so it would otherwise never correct a size whose cost it overestimates.
 */
export class CostProbe {
  readonly #cost: StepCost;
  #allowanceMs = 0;

  constructor(cost: StepCost) {
    this.#cost = cost;
  }

  /** Call for each step that could take one more node. Returns whether this one should. */
  takeTurn(shape: StepShape): boolean {
    const ms = this.#cost.predictMs(shape);
    const larger = withNodes(shape, 1, shape.context / shape.sequences);
    this.#allowanceMs += TIME_SHARE * ms;
    if (this.#allowanceMs < Math.max(LEAST_CHARGE * ms, this.#cost.predictMs(larger) - ms))
      return false;
    this.#allowanceMs = 0;
    return true;
  }
}
