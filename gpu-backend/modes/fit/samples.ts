/** Generates text in batches, and records each token's hidden state at every exit. */
import { join } from "node:path";
import { makeChain } from "../../../core/protocol/draft.ts";
import { GREEDY } from "../../../core/protocol/generation.ts";
import type { Vocabulary } from "../../../core/scheduler/model.ts";
import { softmax } from "../../../core/util/statistics.ts";
import { Sampler } from "../../../wasm/sampler.ts";
import { loadKernel } from "../../built.ts";
import type { EngineInput } from "../../engines/engine.ts";
import { decoderAt } from "../../engines/onnx/decoder.ts";
import { encodeModel } from "../../engines/onnx/protobuf.ts";
import { openSession, Stage } from "../../engines/onnx/stage.ts";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import type { Recipe } from "../../model-files/compile.ts";
import type { Quant } from "../../model-files/quantize.ts";

export interface Sample {
  /** The normalised hidden state at each exit, and then after the last layer. */
  features: Float32Array[];
  /** The top next tokens, best first, with their softmax shares, and the token that was sampled. */
  likeliest: number[];
  shares: number[];
  drawn: number;
  /** Whole texts are held out, so that no text is used for both fitting and evaluation. */
  isHeldOut: boolean;
}

export interface SampleOptions {
  checkpoint: Checkpoint;
  /** Where `observedModel` was built. */
  folder: string;
  exits: readonly number[];
  vocabulary: Vocabulary;
  prompts: readonly number[][];
  threads: number;
}

export const TEMPERATURE = 0.8;
export const MAX_PROMPT_TOKENS = 96;
const [STREAMS, ANSWER_TOKENS, HELD_OUT_PERIOD, LIKELIEST] = [48, 128, 8, 16];

/** The recipe for the whole model's graph, with each exit's features as extra outputs. */
export function observedModel(
  checkpoint: Checkpoint,
  quant: Quant,
  exits: readonly number[],
): Recipe {
  const files: Recipe["files"] = (source, weights) => {
    const { layers, width } = source.shape;
    const decoder = decoderAt(source, weights, quant);
    const states = decoder.blocks(decoder.fromTokens(), [0, layers]);
    for (const exit of [...exits, layers])
      decoder.graph.output(
        `exit_${exit}`,
        "float32",
        ["wanted", width],
        decoder.features(states[exit - 1]!),
      );
    decoder.head(states.at(-1)!);
    return { "model.onnx": encodeModel(decoder.graph.proto) };
  };
  return { label: `${quant}-observed`, checkpoint, inputs: exits, files };
}

/** Yields one sample for each generated token, until the caller stops iterating. */
export async function* generateSamples(options: SampleOptions): AsyncGenerator<Sample> {
  const { checkpoint, folder, exits, vocabulary, prompts, threads } = options;
  const shape = checkpoint.architecture;
  const { layers, width, vocabSize, contextLength } = shape;
  const session = await openSession(join(folder, "model.onnx"), threads);
  const stage = new Stage(session, shape, STREAMS * (MAX_PROMPT_TOKENS + ANSWER_TOKENS));
  const sampler = new Sampler(loadKernel("sampler"), vocabSize);
  let started = 0;
  const start = (): { seed: number; pending: number[]; length: number } => {
    const pending = prompts[started % prompts.length]!.slice(-Math.floor(contextLength / 2));
    return { seed: started++, pending, length: 0 };
  };
  const texts = Array.from({ length: STREAMS }, start);
  try {
    for (;;) {
      const parts = texts.map(
        ({ pending }, cache): EngineInput => ({
          cache,
          ...makeChain(pending),
          firstLogitRow: pending.length - 1,
        }),
      );
      const { outputs, keep } = await stage.run(parts);
      for (const [cache, text] of texts.entries()) {
        const sliceRow = (all: Float32Array, size: number): Float32Array =>
          all.subarray(cache * size, (cache + 1) * size);
        const logits = sliceRow(outputs.logits!, vocabSize);
        sampler.logits.set(logits);
        const drawn = sampler.sample(
          { ...GREEDY, temperature: TEMPERATURE, seed: text.seed },
          text.length,
        );
        if (drawn === undefined) throw new Error("The model's logits are not numbers.");
        keep(cache, [...text.pending.keys()]);
        const held = stage.pool.listSlots(cache).length;
        const likeliest = sampler.top(LIKELIEST);
        // The hidden state at a text's first position is an outlier, and would distort the fit.
        if (held > 1)
          yield {
            features: [...exits, layers].map((exit) =>
              sliceRow(outputs[`exit_${exit}`]!, width).slice(),
            ),
            likeliest,
            drawn,
            shares: softmax(likeliest.map((token) => logits[token]!)),
            isHeldOut: text.seed % HELD_OUT_PERIOD === 0,
          };
        text.pending = [drawn];
        if (++text.length < ANSWER_TOKENS && held < contextLength && !vocabulary.endsText(drawn))
          continue;
        stage.pool.release(cache);
        texts[cache] = start();
      }
    }
  } finally {
    await session.release();
  }
}
