/** The controller's parts. The simulator swaps one at a time for a naive one, to measure its effect. */

import {
  Calibration,
  type CalibrationCurve,
  type CalibrationPolicy,
} from "../../speculation/calibration.ts";
import {
  DrafterGate,
  type DrafterGatePolicy,
  type GainHistory,
} from "../../speculation/drafter-gate.ts";
import { LengthRule } from "../../speculation/starting-depth.ts";
import { worthAwaiting } from "../../speculation/wait-or-step.ts";
import { DepthBandit, type DepthPolicy } from "./depth-bandit.ts";
import { nextToAdmit, nextToEvict } from "./fair-share.ts";
import { formBatch } from "./form-batch.ts";
import { owedNodes } from "./owed-nodes.ts";
import { chooseBudget } from "./token-budget.ts";

export const POLICIES = {
  calibration: (record: CalibrationCurve): CalibrationPolicy => new Calibration(record),
  allowance: (usual: GainHistory): DrafterGatePolicy => new DrafterGate(usual),
  bandit: (): DepthPolicy => new DepthBandit(),
  lengthRule: (): Pick<LengthRule, "length" | "update"> => new LengthRule(0),
  ...{ worthAwaiting, formBatch, owedNodes, chooseBudget, nextToAdmit, nextToEvict },
};

export type Policies = typeof POLICIES;
