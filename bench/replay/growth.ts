/** Measures acceptance length as the datastore grows, and what each extra draft source adds. */
import { sum } from "../../core/util/statistics.ts";
import type { Report } from "../report.ts";
import { replay, warmUp } from "./replay.ts";
import type { Trace, TraceRow } from "./trace.ts";

const SHARES = [0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1];

type Vary = (row: TraceRow) => TraceRow;

/** A source is taken away only from a trace that has it. */
function listVariants(rows: readonly TraceRow[]): [string, Vary][] {
  const variants: [string, Vary][] = [["tokens_per_step", (row) => row]];
  if (rows.some(({ hints }) => hints.length > 0))
    variants.push(["without_recycling", (row) => ({ ...row, hints: [] })]);
  if (rows.some(({ temperature }) => temperature > 0))
    variants.push(["without_noise", (row) => ({ ...row, temperature: 0 })]);
  return variants;
}

export function growth({ warm, test }: Trace, nodes: number): Report {
  const variants = listVariants([...warm, ...test]);
  const rows = SHARES.map((share) => {
    const served = warm.slice(0, Math.round(share * warm.length));
    const scores = variants.map(([name, vary]) => [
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
