/** Runs a few answers with and without speculation on a backend in this process, and compares them. */
import { isDeepStrictEqual } from "node:util";
import type { Commit } from "../../core/protocol/frames.ts";
import { type Generation, NO_SPECULATION } from "../../core/protocol/generation.ts";
import {
  EMPTY_STEP,
  type StepCost,
  withSequence,
} from "../../core/scheduler/policies/step-cost.ts";
import { sum } from "../../core/util/statistics.ts";
import type { LoadedModel } from "../../gpu-backend/loader/load-model.ts";
import type { OnProgress } from "../../gpu-backend/model-files/hub.ts";
import { runInProcess } from "../in-process.ts";
import { isLooping } from "../live/workloads.ts";
import { plainGeneration } from "../plain-generation.ts";
import { WORKLOADS } from "./workloads.ts";

export interface Speed {
  workload: string;
  /** Answers that repeat themselves, or are too short to time, are left out. */
  answers: number;
  plainTokensPerS: number;
  tokensPerS: number;
  tokensPerStep: number;
  timedSpeedup: number;
  /** From the same steps' sizes and the step-cost curve, which a busy machine disturbs less. */
  expectedSpeedup: number;
}

/** How the answers with speculation compare with those of plain decoding. */
export interface Exactness {
  answers: number;
  identical: number;
  draftedTokens: number;
}

interface Answer {
  tokens: number[];
  /** The draft tokens that each step after the prefill verified. */
  drafted: number[];
  /** These leave out the first step, which is the prefill. */
  decode: { tokens: number; steps: number; ms: number };
}

const MODES = {
  plain: NO_SPECULATION,
  served: { minNodes: 0, maxNodes: 32, edgeOnly: false },
  // The controller may choose to draft little, so large drafts are forced once too.
  forced: { minNodes: 8, maxNodes: 8, edgeOnly: false },
} satisfies Record<string, Generation["speculation"]>;

type Mode = keyof typeof MODES;
type Comparison = Record<Mode, Answer> & { workload: string };

export const ANSWER_COUNT =
  Object.keys(MODES).length * sum(WORKLOADS.map((one) => one.prompts.length));
const MIN_TIMED_TOKENS = 8;

export async function measureAnswers(
  model: LoadedModel,
  { cost, maxTokens }: { cost: StepCost; maxTokens: number },
  onProgress: OnProgress,
): Promise<{ speeds: Speed[]; exactness: Exactness }> {
  const modes = Object.keys(MODES) as Mode[];
  const all: Comparison[] = [];
  let done = 0;
  for (const { name, temperature, prompts } of WORKLOADS) {
    for (const content of prompts) {
      const request: Generation = {
        ...plainGeneration({ temperature }),
        input: { messages: [{ role: "user", content }] },
        maxTokens,
      };
      const comparison = { workload: name } as Comparison;
      // The order alternates, so that a drift in the machine's speed favours no mode.
      for (const mode of modes.reverse()) {
        comparison[mode] = await generate(model, { ...request, speculation: MODES[mode] }, cost);
        onProgress("Timing answers", ++done, ANSWER_COUNT);
      }
      all.push(comparison);
    }
  }
  const speeds = [...Map.groupBy(all, (one) => one.workload)].flatMap(
    ([name, comparisons]) => summarizeSpeed(name, comparisons, cost) ?? [],
  );
  return { speeds, exactness: compareTokens(all) };
}

/** For one sequence with a short context. Noise in the fit never makes a draft cheaper than none. */
export function predictStepMs(cost: StepCost, rows: number): number {
  return Math.max(...[1, rows].map((n) => cost.predictMs(withSequence(EMPTY_STEP, 0, n, n))));
}

async function generate(model: LoadedModel, request: Generation, cost: StepCost): Promise<Answer> {
  const commits: (Commit & { time: number })[] = [];
  await runInProcess(model, [request], {
    cost,
    maxRunning: 1,
    onFrame(frame) {
      if (frame.type === "commit" && frame.commit.tokens.length > 0)
        commits.push({ ...frame.commit, time: performance.now() });
    },
  });
  const later = commits.slice(1);
  return {
    tokens: commits.flatMap((commit) => commit.tokens),
    drafted: later.map((commit) => sum(Object.values(commit.drafted).flat())),
    decode: {
      tokens: sum(later.map((commit) => commit.tokens.length)),
      steps: later.length,
      ms: later.length > 0 ? later.at(-1)!.time - commits[0]!.time : 0,
    },
  };
}

function summarizeSpeed(
  workload: string,
  comparisons: Comparison[],
  cost: StepCost,
): Speed | undefined {
  const fair = comparisons.filter(({ plain, served }) =>
    [plain, served].every(
      ({ tokens, decode }) => decode.tokens >= MIN_TIMED_TOKENS && !isLooping(tokens),
    ),
  );
  if (fair.length === 0) return undefined;
  const total = (mode: Mode, field: keyof Answer["decode"]): number =>
    sum(fair.map((comparison) => comparison[mode].decode[field]));
  const rate = (mode: Mode): number => (1000 * total(mode, "tokens")) / total(mode, "ms");
  const predictedMs = sum(
    fair.flatMap(({ served }) => served.drafted.map((nodes) => predictStepMs(cost, 1 + nodes))),
  );
  return {
    workload,
    answers: fair.length,
    plainTokensPerS: rate("plain"),
    tokensPerS: rate("served"),
    tokensPerStep: total("served", "tokens") / total("served", "steps"),
    timedSpeedup: rate("served") / rate("plain"),
    expectedSpeedup: (total("served", "tokens") * predictStepMs(cost, 1)) / predictedMs,
  };
}

function compareTokens(comparisons: Comparison[]): Exactness {
  const pairs = comparisons.flatMap(({ plain, served, forced }) =>
    [served, forced].map((answer) => ({ plain, answer })),
  );
  return {
    answers: pairs.length,
    identical: pairs.filter(({ plain, answer }) => isDeepStrictEqual(plain.tokens, answer.tokens))
      .length,
    draftedTokens: sum(pairs.flatMap(({ answer }) => answer.drafted)),
  };
}
