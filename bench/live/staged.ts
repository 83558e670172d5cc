/** The three staged modes, each against plain decoding on an uncut graph. */

import type { DownFrame } from "../../core/protocol/frames.ts";
import type { Verifier } from "../../core/scheduler/model.ts";
import { sum } from "../../core/util/statistics.ts";
import type { OnnxEngine } from "../../gpu-backend/engines/onnx/onnx-engine.ts";
import { type LoadedModel, loadModel } from "../../gpu-backend/loader/load-model.ts";
import { openEngine, prepareModel } from "../../gpu-backend/loader/prepare-model.ts";
import { withThreads } from "../../local/default-threads.ts";
import type { CompletionParams } from "../../sdk/index.ts";
import { SplitModel, type SplitParams, type SplitTotals } from "../../sdk/split.ts";
import { type Run, runInProcess } from "../in-process.ts";
import { plainGeneration } from "../plain-generation.ts";
import type { Report } from "../report.ts";
import { againstFirst, type Contender } from "./compare.ts";
import { type BenchFlags, MODES, repeat, startRig, WORKER_URL } from "./rig.ts";
import { openEnded } from "./workloads.ts";

const ANSWER_TOKENS = 40;
const FOUR = { minNodes: 4, maxNodes: 4, edgeOnly: false };

export async function* staged(flags: BenchFlags): AsyncGenerator<Report> {
  await using plain = await startRig({ ...flags, draftModel: undefined });
  await using early = await startRig({ ...flags, staged: "early-exit" });
  await using hierarchical = await startRig({ ...flags, staged: "hierarchical" });
  await using middle = await startRig({ ...flags, staged: "split" });
  const ends = new SplitModel({ baseURL: middle.url, workerURL: WORKER_URL });
  const totals: SplitTotals[] = [];
  const contenders: Record<string, Contender> = {
    off: (params) => plain.time(params, MODES.off),
    "the same drafters, uncut": (params) => middle.time(params, { drafter: "both" }),
    "early-exit": (params) => early.time(params, { drafter: "both" }),
    hierarchical: (params) => hierarchical.time(params, {}),
    split: (params) => timeSplit(ends, params, totals),
  };
  await againstFirst([openEnded(99, ANSWER_TOKENS)], contenders); // Warms up.

  const [speeds, counts]: [Report["rows"], Report["rows"]] = [[], []];
  for (const temperature of [0, 0.8]) {
    const requests = repeat(6 * flags.rounds, (i) => [
      { ...openEnded(i, ANSWER_TOKENS), temperature },
    ]);
    totals.length = 0;
    speeds.push(
      ...(await againstFirst(requests, contenders)).map((row) => ({ temperature, ...row })),
    );
    const bytes = sum(totals.map(({ link }) => link.sent_bytes + link.received_bytes));
    counts.push({
      temperature,
      forecast_hit_rate: await forecastHitRate(flags, requests),
      hierarchical_passes_per_token: await passesPerToken(flags, requests),
      split_bytes_per_token: bytes / sum(totals.map(({ usage }) => usage.completion_tokens)),
    });
  }
  ends.close();
  yield { title: "Staged modes, against plain decoding", rows: speeds };
  yield { title: "What the modes do. A pass is one row through every layer", rows: counts };
}

async function timeSplit(
  ends: SplitModel,
  params: CompletionParams,
  totals: SplitTotals[],
): ReturnType<Contender> {
  const startedAt = performance.now();
  let [text, firstAt] = ["", 0];
  for await (const chunk of ends.stream(params as SplitParams)) {
    firstAt ||= performance.now();
    text += chunk.text;
    if (chunk.usage) totals.push(chunk as SplitTotals);
  }
  const { usage, speculation } = totals.at(-1)!;
  const [totalMs, decodeMs] = [startedAt, firstAt].map((from) => performance.now() - from) as [
    number,
    number,
  ];
  return {
    text,
    tokens: usage.completion_tokens,
    speculation,
    totalMs,
    decodeMs,
    worstGapMs: Number.NaN,
  };
}

/** The share of steps, with 4-node trees, whose result was among their forecasts. */
async function forecastHitRate(flags: BenchFlags, requests: CompletionParams[]): Promise<number> {
  const model = await loadModel(withThreads({ ...flags, staged: "early-exit" as const }), () => {});
  const forecasts = new Set<string>();
  const hits: number[] = [];
  const onFrame = (frame: DownFrame): void => {
    if (frame.type === "forecast") forecasts.add(`${frame.tag} ${frame.at} ${frame.tokens}`);
    if (frame.type === "commit" && frame.commit.forecasts)
      hits.push(Number(forecasts.has(`${frame.tag} ${frame.commit.at} ${frame.commit.tokens}`)));
  };
  await answer(model, requests, { onFrame });
  return sum(hits) / hits.length;
}

async function passesPerToken(flags: BenchFlags, requests: CompletionParams[]): Promise<number> {
  const options = withThreads({ ...flags, staged: "hierarchical" as const });
  const [model, prepared] = [
    await loadModel(options, () => {}),
    await prepareModel(options, () => {}),
  ];
  const { engine, verifier } = await openEngine(prepared, options);
  let [layerRows, layers, isCounting] = [0, 0, false];
  for (const stage of (engine as OnnxEngine).stages) {
    const own = stage.session.inputNames.filter((name) => /^cache_\d/.test(name)).length / 2;
    const run = stage.run.bind(stage);
    layers += own;
    stage.run = (parts, states) => {
      const decoding = parts.filter(
        ({ cache }) => isCounting && stage.pool.listSlots(cache).length > 0,
      );
      layerRows += own * sum(decoding.map(({ tokens }) => tokens.length));
      return run(parts, states);
    };
  }
  const onStart = (): void => {
    isCounting = true;
  };
  await answer(model, requests, { verifier: verifier as Verifier, onStart });
  return layerRows / layers / (requests.length * (ANSWER_TOKENS - 1));
}

function answer(
  model: LoadedModel,
  requests: CompletionParams[],
  run: Partial<Run>,
): Promise<void> {
  const generations = requests.map(({ prompt, seed, temperature }, i) => ({
    ...plainGeneration({ seed, temperature }),
    input: { text: prompt as string },
    maxTokens: ANSWER_TOKENS,
    ignoreEos: true,
    cacheScope: String(i),
    speculation: model.cacheLimits.draftsItself ? { ...FOUR, maxNodes: 32 } : FOUR,
  }));
  return runInProcess(model, generations, { maxRunning: 16, ...run }).finally(model.close);
}
