import { SPECULATION_POLICIES } from "../../speculation/speculation-policies.ts";
import { DepthBandit, type DepthPolicy } from "./depth-bandit.ts";
import { nextToAdmit, nextToEvict } from "./fair-share.ts";
import { formBatch } from "./form-batch.ts";
import { owedNodes } from "./owed-nodes.ts";
import { chooseBudget } from "./token-budget.ts";

/** A backend's policies. The simulator swaps each for a naive one in turn, to measure its effect. */
export const POLICIES = {
  ...SPECULATION_POLICIES,
  bandit: (): DepthPolicy => new DepthBandit(),
  formBatch,
  owedNodes,
  chooseBudget,
  nextToAdmit,
  nextToEvict,
};

export type Policies = typeof POLICIES;
