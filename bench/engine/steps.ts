/** What one step costs on the bare engine, with logits for every row. */

import { median } from "../../core/util/statistics.ts";
import type { Engine, EngineInput } from "../../gpu-backend/engines/engine.ts";
import { openEngine, prepareModel } from "../../gpu-backend/loader/prepare-model.ts";
import { withThreads } from "../../local/default-threads.ts";
import { type BenchFlags, interleave, repeat } from "../live/rig.ts";
import type { Report } from "../report.ts";

const ROWS = [1, 2, 4, 6, 8, 12, 16, 32];
const CONTEXTS = [128, 4000];
const PROMPT_CHUNK = 128;
const STEPS_PER_ROUND = 12;

export async function* steps(flags: BenchFlags): AsyncGenerator<Report> {
  const model = await prepareModel(flags, () => {});
  const { engine, device } = await openEngine(model, withThreads(flags));
  const fitting = CONTEXTS.filter((one) => one + Math.max(...ROWS) <= engine.limits.contextLength);
  const rows: Report["rows"] = [];
  let cached = 0;
  for (const context of fitting) {
    const promptRows = context - cached;
    const startedAt = performance.now();
    while (cached < context) {
      const part = chainPart(Math.min(PROMPT_CHUNK, context - cached));
      await engine.forward([{ ...part, firstLogitRow: part.tokens.length }]);
      engine.keep(0, [...part.tokens.keys()]);
      cached += part.tokens.length;
    }
    const prefillRate = (1000 * promptRows) / (performance.now() - startedAt);

    const contenders = ROWS.map((count) => [count, () => timeStep(engine, count)] as const);
    const rounds = await interleave(
      repeat(STEPS_PER_ROUND * flags.rounds, (round) => [round]),
      Object.fromEntries(contenders),
    );
    const ms = (count: number): number => median(rounds.map((round) => round[count]!));
    rows.push({
      context,
      ...Object.fromEntries(ROWS.map((count) => [`rows_${count}`, ms(count)])),
      six_over_one: ms(6) / ms(1),
      prefill_tokens_per_s: prefillRate,
    });
  }
  await engine.close();
  yield { title: `Milliseconds for a step of ${model.id}, on ${model.engine}: ${device}`, rows };
}

function chainPart(rows: number): EngineInput {
  const tokens = Array.from({ length: rows }, (_, row) => 1 + row);
  return { cache: 0, tokens, parents: tokens.map((_, row) => row - 1), firstLogitRow: 0 };
}

async function timeStep(engine: Engine, rows: number): Promise<number> {
  const part = chainPart(rows);
  const startedAt = performance.now();
  // The lazy form is the one that serves, and it does not copy the logits.
  if (engine.forwardLazily) {
    const [logitsOf] = await engine.forwardLazily([part]);
    for (const row of part.tokens.keys()) logitsOf!(row);
  } else {
    await engine.forward([part]);
  }
  return performance.now() - startedAt;
}
