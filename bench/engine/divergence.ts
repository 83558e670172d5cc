/**
 * What quantisation costs: the KL divergence of a model's next-token distributions from those of its
 * f32 checkpoint, along answers that the checkpoint samples.
 */

import { GREEDY } from "../../core/protocol/generation.ts";
import { quantile, sum } from "../../core/util/statistics.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import type { Engine } from "../../gpu-backend/engines/engine.ts";
import { openEngine, prepareModel } from "../../gpu-backend/loader/prepare-model.ts";
import { findCheckpoint } from "../../gpu-backend/model-files/checkpoint.ts";
import { readTokenizer } from "../../gpu-backend/tokenizer/tokenizer-files.ts";
import { withThreads } from "../../local/default-threads.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import { Sampler } from "../../wasm/sampler.ts";
import { readPrompts } from "../prompts.ts";
import type { Report } from "../report.ts";

export interface DivergenceFlags extends EngineFlags {
  reference: string;
  prompts: string[];
  count: number;
}

const ANSWER_TOKENS = 48;

export async function* divergence(flags: DivergenceFlags): AsyncGenerator<Report> {
  const prompts = flags.prompts.flatMap((path) => readPrompts(path).slice(0, flags.count));
  const tokenizer = readTokenizer((await findCheckpoint(flags.reference, () => {})).folder);
  const [tested, exact] = [
    await prepareModel(flags, () => {}),
    await prepareModel({ model: flags.reference, quant: "f32" }, () => {}),
  ];
  const { engine } = await openEngine(tested, withThreads(flags));
  const { engine: reference } = await openEngine(exact, withThreads(flags));
  if (engine.limits.vocabSize !== reference.limits.vocabSize)
    throw new Error("--model and --reference have different vocabularies.");
  const sampler = new Sampler(loadKernel("sampler"), engine.limits.vocabSize);

  const divergences: number[] = [];
  for (const [seed, { prompt }] of prompts.entries()) {
    let tokens = tokenizer.encodePrompt({ messages: [{ role: "user", content: prompt }] });
    for (let position = 0; position < ANSWER_TOKENS; position++) {
      const expected = await nextLogits(reference, tokens);
      divergences.push(klDivergence(sampler, expected, await nextLogits(engine, tokens)));
      sampler.logits.set(expected);
      tokens = [sampler.sample({ ...GREEDY, seed, temperature: 0.8 }, position)!];
    }
    for (const one of [engine, reference]) one.release(0);
  }
  const row = {
    positions: divergences.length,
    mean: (1000 * sum(divergences)) / divergences.length,
    p99: 1000 * quantile(divergences, 0.99),
  };
  yield { title: `KL divergence of ${tested.id} on ${tested.engine}, in millinats`, rows: [row] };
}

async function nextLogits(engine: Engine, tokens: number[]): Promise<Float32Array> {
  const parents = tokens.map((_, row) => row - 1);
  const [logits] = await engine.forward([
    { cache: 0, tokens, parents, firstLogitRow: tokens.length - 1 },
  ]);
  engine.keep(0, [...tokens.keys()]);
  return logits!;
}

function klDivergence(sampler: Sampler, expected: Float32Array, actual: Float32Array): number {
  const [expectedTotal, actualTotal] = [expected, actual].map((logits) => {
    sampler.logits.set(logits);
    return sampler.logSumExp();
  });
  return expected.reduce((total, logit, token) => {
    const logprob = logit - expectedTotal!;
    return total + Math.exp(logprob) * (logprob - (actual[token]! - actualTotal!));
  }, 0);
}
