/**
 * StarSD's load curve: one drafter serves N backends that each wait for its drafts. If a draft takes
 * S and the rest of a round takes Z, a round lasts the longer of N·S and S + Z.
 */
import { sum } from "../../core/util/statistics.ts";
import { plainGeneration } from "../plain-generation.ts";
import type { Report } from "../report.ts";
import { SimulatedPool } from "./simulated-pool.ts";

const [STEP_MS, ONE_WAY_MS] = [3, 0.1];
const [WARM_UP_MS, WINDOW_MS] = [100, 600];
const speculation = { minNodes: 8, maxNodes: 8, edgeOnly: true };

export async function loadCurve(): Promise<Report> {
  const rows: Report["rows"] = [];
  for (let backends = 1; backends <= 8; backends++) rows.push(await measure(backends));
  return {
    title: `One Dispatcher, simulated: ${STEP_MS} ms steps, ${2 * ONE_WAY_MS} ms link`,
    rows,
  };
}

async function measure(backends: number): Promise<Report["rows"][number]> {
  const drafts: number[] = [];
  const pool: SimulatedPool = new SimulatedPool({
    backends,
    stepMs: () => STEP_MS,
    delaysMs: () => [ONE_WAY_MS],
    random: () => 0,
    onWork: (workMs) => pool.clock.now() > WARM_UP_MS && drafts.push(workMs),
  });
  const countSteps = async (_: unknown, seed: number): Promise<number> => {
    let steps = 0;
    for await (const { readAt } of pool.answer({ ...plainGeneration({ seed }), speculation })) {
      if (readAt > WARM_UP_MS + WINDOW_MS) break;
      steps += Number(readAt > WARM_UP_MS);
    }
    return steps;
  };
  const steps = sum(
    await pool.clock.run(Promise.all(Array.from({ length: backends }, countSteps))),
  );
  const draftMs = sum(drafts) / drafts.length;
  return {
    backends,
    steps_per_second: (1000 * steps) / WINDOW_MS,
    predicted: (1000 * backends) / Math.max(backends * draftMs, draftMs + STEP_MS + 2 * ONE_WAY_MS),
    drafter_load: (steps * draftMs) / WINDOW_MS,
  };
}
