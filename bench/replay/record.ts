/** Records a model's answers as a trace, with the hints that a Dispatcher would have received. */

import type { DownFrame } from "../../core/protocol/frames.ts";
import type { Generation } from "../../core/protocol/generation.ts";
import { loadModel } from "../../gpu-backend/loader/load-model.ts";
import type { OnProgress } from "../../gpu-backend/model-files/hub.ts";
import { withThreads } from "../../local/default-threads.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import { runInProcess } from "../in-process.ts";
import { isLooping } from "../live/workloads.ts";
import { plainGeneration } from "../plain-generation.ts";
import { readPrompts } from "../prompts.ts";
import type { Trace, TraceRow } from "./trace.ts";

export interface RecordFlags extends EngineFlags {
  prompts: string;
  temperature: number;
  maxTokens: number;
}

/** One answer in this many is held out to be scored. */
const TEST_PERIOD = 4;

/** Answers the prompts, and splits the answers into `warm` and `test`. Looping ones are dropped. */
export async function record(flags: RecordFlags, onProgress: OnProgress): Promise<Trace> {
  const { temperature, maxTokens } = flags;
  const generations = readPrompts(flags.prompts).map(({ prompt: content }, seed) => ({
    ...plainGeneration({ seed, temperature }),
    maxTokens,
    input: { messages: [{ role: "user" as const, content }] },
  }));
  const kept = (await recordAnswers(flags, generations, onProgress)).filter(
    (row) => !isLooping(row.output),
  );
  const isTest = (row: TraceRow): boolean => row.seed % TEST_PERIOD === 0;
  return { warm: kept.filter((row) => !isTest(row)), test: kept.filter(isTest) };
}

export async function recordAnswers(
  flags: EngineFlags,
  generations: Generation[],
  onProgress: OnProgress,
): Promise<TraceRow[]> {
  const model = await loadModel(withThreads(flags), onProgress);
  const rows = generations.map(
    ({ sampling: { seed, temperature } }): TraceRow => ({
      prompt: [],
      output: [],
      prediction: [],
      hints: [],
      seed,
      temperature,
    }),
  );
  let finished = 0;
  const onFrame = (frame: DownFrame): void => {
    if (frame.type === "opened") rows[frame.tag]!.prompt = frame.prompt;
    if (frame.type !== "commit") return;
    rows[frame.tag]!.output.push(...frame.commit.tokens);
    rows[frame.tag]!.hints.push(...frame.hints);
    if (frame.commit.finish) onProgress("Recording answers", ++finished, rows.length);
  };
  // Nothing is drafted here. But the backend sends hints for every token only if speculation is on
  // and never pauses, so one node is forced.
  const speculation = { minNodes: 1, maxNodes: 1, edgeOnly: false };
  const run = { maxRunning: flags.maxRunning, openDrafting: () => undefined, onFrame };
  await runInProcess(
    model,
    generations.map((one) => ({ ...one, speculation })),
    run,
  ).finally(model.close);
  return rows;
}
