import { EMPTY_STEP, withSequence } from "../../core/scheduler/policies/step-cost.ts";

/** A cost model that is exactly this function of a step's shape. */
export const exactCost = (predictMs) => ({ predictMs, observe() {} });
export const rowsStep = (rows, cached = 0) => withSequence(EMPTY_STEP, cached, rows, rows);
