/** Measures acceptance length as the datastore grows, and what each extra draft source adds. */
import { sum } from "../../core/util/statistics.ts";
import type { Report } from "../report.ts";
import { replay, warmUp } from "./replay.ts";
import type { Trace, TraceRow } from "./trace.ts";

const SHARES = [0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1];

const VARIANTS: Record<string, (row: TraceRow) => TraceRow> = {
  tokens_per_step: (row) => row,
  without_recycling: (row) => ({ ...row, hints: [] }),
  without_noise: (row) => ({ ...row, temperature: 0 }),
};

export function growth({ warm, test }: Trace, nodes: number): Report {
  const rows = SHARES.map((share) => {
    const served = warm.slice(0, Math.round(share * warm.length));
    const scores = Object.entries(VARIANTS).map(([name, vary]) => [
      name,
      replay(warmUp("outrider", served.map(vary)), test.map(vary), nodes).tokensPerStep,
    ]);
    return {
      datastore_tokens: sum(served.map((row) => row.output.length)),
      ...Object.fromEntries(scores),
    };
  });
  return { title: `${test.length} held-out answers, at ${nodes} nodes`, rows };
}
