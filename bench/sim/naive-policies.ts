/** The naive policy that replaces each of the controller's, to measure its effect. */

import { MAX_DRAFT_NODES } from "../../core/protocol/draft.ts";
import { formBatch } from "../../core/scheduler/policies/form-batch.ts";
import type { Policies } from "../../core/scheduler/policies/policies.ts";
import { chooseBudget } from "../../core/scheduler/policies/token-budget.ts";
import { sum } from "../../core/util/statistics.ts";

const NO_LIMIT = Number.POSITIVE_INFINITY;

export const NAIVE = {
  calibration: { calibration: () => ({ apply: (draft) => draft, learn() {} }) },
  drafterGate: { drafterGate: () => ({ takeTurn: () => true, earn() {} }) },
  bandit: { bandit: () => ({ choose: () => MAX_DRAFT_NODES, observe() {} }) },
  lengthRule: { lengthRule: () => ({ length: 0, update() {} }) },
  waiting: { worthAwaiting: () => [] },
  owedNodes: { owedNodes: () => 0 },
  /** Every sequence is batched, but the step's time is still limited. */
  batching: {
    formBatch: (ready, cost, now) => ({
      candidates: ready,
      limitMs: formBatch(ready, cost, now).limitMs,
    }),
  },
  stepLimit: { formBatch: (ready) => ({ candidates: ready, limitMs: NO_LIMIT }) },
  admission: {
    nextToAdmit: (waiting) => waiting[0],
    nextToEvict: (running, rival) => (rival ? undefined : running.at(-1)),
  },
  /** As many nodes in all, in equal shares. */
  ranking: {
    chooseBudget(decodes, cost, limits) {
      const budget = chooseBudget(decodes, cost, limits);
      const nodes = decodes.map(() => 0);
      for (let [left, i] = [sum(budget.nodes), 0]; left > 0; i = (i + 1) % decodes.length) {
        if (nodes[i]! === decodes[i]!.chances.length) continue;
        nodes[i]!++;
        left--;
      }
      return { ...budget, nodes };
    },
  },
} satisfies Record<string, Partial<Policies>>;

export const FIRST_COME: Partial<Policies> = {
  ...NAIVE.stepLimit,
  ...NAIVE.owedNodes,
  ...NAIVE.admission,
};
