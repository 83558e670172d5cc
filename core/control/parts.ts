/** The controller's parts. The simulator swaps one at a time for a naive one, to measure its effect. */
import { Allowance, type Allowing, type Earnings } from "./allowance.ts";
import { type Calibrating, Calibration, type TrackRecord } from "./calibration.ts";
import { type Choosing, DepthBandit } from "./depth-bandit.ts";
import { nextToAdmit, nextToEvict } from "./fair-share.ts";
import { formBatch } from "./form-batch.ts";
import { owedNodes } from "./owed-nodes.ts";
import { LengthRule } from "./starting-depth.ts";
import { chooseBudget } from "./token-budget.ts";
import { worthAwaiting } from "./wait-or-step.ts";

export const PARTS = {
  calibration: (record: TrackRecord): Calibrating => new Calibration(record),
  allowance: (usual: Earnings): Allowing => new Allowance(usual),
  bandit: (): Choosing => new DepthBandit(),
  lengthRule: (): Pick<LengthRule, "length" | "update"> => new LengthRule(0),
  ...{ worthAwaiting, formBatch, owedNodes, chooseBudget, nextToAdmit, nextToEvict },
};

export type Parts = typeof PARTS;
