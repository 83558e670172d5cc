import { Calibration, type CalibrationCurve, type CalibrationPolicy } from "./calibration.ts";
import { DrafterGate, type DrafterGatePolicy, type GainHistory } from "./drafter-gate.ts";
import { LengthRule } from "./starting-depth.ts";
import { worthAwaiting } from "./wait-or-step.ts";

/** The policies that act on one sequence's drafts. The scheduler's `POLICIES` include them. */
export const SPECULATION_POLICIES = {
  calibration: (curve: CalibrationCurve): CalibrationPolicy => new Calibration(curve),
  drafterGate: (tenantGains: GainHistory): DrafterGatePolicy => new DrafterGate(tenantGains),
  lengthRule: (): Pick<LengthRule, "length" | "update"> => new LengthRule(0),
  worthAwaiting,
};

export type SpeculationPolicies = typeof SPECULATION_POLICIES;
