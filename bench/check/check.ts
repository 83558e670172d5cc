/** `outrider check`: what a model gets on this machine, and what speculation gains on it. */
import { type Branching, prefixReuse, type Reuse } from "../../core/scheduler/model.ts";
import { profile } from "../../core/scheduler/profile.ts";
import { systemClock } from "../../core/util/clock.ts";
import type { EngineTrial } from "../../gpu-backend/engines/engine.ts";
import { type LoadedModel, loadModel } from "../../gpu-backend/loader/load-model.ts";
import type { OnProgress } from "../../gpu-backend/model-files/hub.ts";
import { withThreads } from "../../local/default-threads.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import {
  ANSWER_COUNT,
  type Exactness,
  measureAnswers,
  predictStepMs,
  type Speed,
} from "./measure.ts";

export interface CheckReport {
  model: string;
  engine: string;
  device: string;
  threads: number;
  contextLength: number;
  kvTokens: number;
  drafts: { shape: Branching; maxTokens: number | null; mtpTokens: number };
  prefixReuse: Reuse;
  toolFormat: string | null;
  notices: string[];
  trial: EngineTrial | null;
  exactness: Exactness;
  /** The controller's own cost model, for one sequence with a short context. */
  stepCost: { rows: number; ms: number }[];
  /** The longest answer that was timed. */
  answerTokens: number;
  speeds: Speed[];
}

const ROWS = [1, 2, 4, 8, 16, 32];
/** The answers are shortened until plain decoding would take about this long over all of them. */
const DECODE_BUDGET_MS = 30_000;
const [MIN_ANSWER_TOKENS, MAX_ANSWER_TOKENS] = [16, 128];

export async function checkModel(flags: EngineFlags, onProgress: OnProgress): Promise<CheckReport> {
  const options = withThreads(flags);
  const model = await loadModel(options, onProgress);
  try {
    const measured = await Promise.race([measure(model, onProgress), model.crashed]);
    const { info, runtime, cacheLimits } = model;
    return {
      model: info.id,
      engine: runtime.engine,
      device: runtime.device,
      threads: options.threads,
      contextLength: info.contextLength,
      kvTokens: model.kvTokens,
      drafts: {
        shape: cacheLimits.branching,
        maxTokens: cacheLimits.depth ?? null,
        mtpTokens: cacheLimits.headDepth ?? 0,
      },
      prefixReuse: prefixReuse(cacheLimits),
      toolFormat: runtime.toolFormat ?? null,
      notices: runtime.notices,
      trial: runtime.trial ?? null,
      ...measured,
    };
  } finally {
    await model.close();
  }
}

async function measure(
  model: LoadedModel,
  onProgress: OnProgress,
): Promise<Pick<CheckReport, "stepCost" | "answerTokens" | "speeds" | "exactness">> {
  onProgress("Timing answers", 0, ANSWER_COUNT);
  const cost = await profile(model, systemClock);
  const affordable = Math.floor(DECODE_BUDGET_MS / ANSWER_COUNT / predictStepMs(cost, 1));
  const maxTokens = Math.max(MIN_ANSWER_TOKENS, Math.min(MAX_ANSWER_TOKENS, affordable));
  const answers = await measureAnswers(model, { cost, maxTokens }, onProgress);
  // By now the cost model has learnt from every step of those answers too.
  const stepCost = ROWS.map((rows) => ({ rows, ms: predictStepMs(cost, rows) }));
  return { stepCost, answerTokens: maxTokens, ...answers };
}
