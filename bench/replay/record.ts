/** Records a model's answers as a trace, with all that a Dispatcher would have known of them. */
import { defaultThreads } from "../../cli/default-threads.ts";
import type { EngineFlags } from "../../cli/options.ts";
import { Backend } from "../../core/backend/backend.ts";
import { every, systemClock } from "../../core/clock.ts";
import { profile } from "../../core/control/profile.ts";
import { OutriderError } from "../../core/errors.ts";
import { LEASE_MS } from "../../core/link/frames.ts";
import { loadModel } from "../../gpu-backend/load-model.ts";
import type { OnProgress } from "../../gpu-backend/model/hub.ts";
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

/** Looping answers are left out. */
export async function record(flags: RecordFlags, onProgress: OnProgress): Promise<Trace> {
  const { temperature, maxTokens } = flags;
  const prompts = readPrompts(flags.prompts);
  const model = await loadModel(
    { ...flags, threads: flags.threads ?? defaultThreads(1) },
    onProgress,
  );
  const { promise, resolve, reject } = Promise.withResolvers<void>();
  const backend = new Backend({
    ...{ ...flags, ...model, model: model.info, clock: systemClock, maxWaiting: prompts.length },
    cost: await profile(model, systemClock),
    openDrafting: () => undefined,
    onStepError: reject,
  });
  const rows = prompts.map(
    (_, seed): TraceRow => ({
      prompt: [],
      output: [],
      prediction: [],
      hints: [],
      seed,
      temperature,
    }),
  );
  let finished = 0;
  const peer = backend.attach((frame) => {
    if (frame.type === "error") reject(OutriderError.from(frame.failure));
    if (frame.type === "opened") rows[frame.tag]!.prompt = frame.prompt;
    if (frame.type !== "commit") return;
    rows[frame.tag]!.output.push(...frame.commit.tokens);
    rows[frame.tag]!.hints.push(...frame.hints);
    if (frame.commit.finish) onProgress("Recording answers", ++finished, rows.length);
    if (finished === rows.length) resolve();
  });
  const renew = (): void =>
    peer.receive([{ type: "renew", read: rows.map((_, tag) => [tag, maxTokens]) }]);
  const stopRenewing = every(systemClock, LEASE_MS / 4, renew);
  for (const [tag, { prompt: content }] of prompts.entries()) {
    const generation = {
      ...{ ...plainGeneration({ seed: tag, temperature }), maxTokens },
      input: { messages: [{ role: "user" as const, content }] },
      // Nothing is drafted, but only a sequence that speculates, and never rests, is sent every hint.
      speculation: { minNodes: 1, maxNodes: 1, edgeOnly: false },
    };
    peer.receive([{ type: "open", tag, tenant: "", generation, committed: [], edgeDrafts: false }]);
  }
  await promise.finally(() => {
    stopRenewing();
    backend.close();
    return model.close();
  });
  const kept = rows.filter((row) => !isLooping(row.output));
  const isTest = (row: TraceRow): boolean => row.seed % TEST_PERIOD === 0;
  return { warm: kept.filter((row) => !isTest(row)), test: kept.filter(isTest) };
}
