/**
 * Builds a draft model from the target alone (HAT's drafter, with least squares in place of
 * training). The target generates text. For each exit, a linear adapter is fitted from the hidden
 * state at that layer to the final hidden state.
 */
import { rmSync } from "node:fs";
import { resolve } from "node:path";
import { toVocabulary } from "../../../core/text/vocabulary.ts";
import { installRuntime } from "../../engines/onnx/runtime.ts";
import { findCheckpoint } from "../../model-files/checkpoint.ts";
import { compile } from "../../model-files/compile.ts";
import { namesGguf } from "../../model-files/gguf.ts";
import type { OnProgress } from "../../model-files/hub.ts";
import { pickRows } from "../../model-files/matrix.ts";
import type { Quant } from "../../model-files/quantize.ts";
import { Safetensors } from "../../model-files/safetensors.ts";
import { findHead } from "../../model-files/source.ts";
import { readTokenizer } from "../../tokenizer/tokenizer-files.ts";
import { type ExitHead, FIT_VERSION, type Fit } from "../draft-model/fitted.ts";
import { type Agreement, buildExitHead, stack } from "./exit-head.ts";
import { LeastSquares } from "./least-squares.ts";
import { openProducts } from "./products.ts";
import { generateSamples, MAX_PROMPT_TOKENS, observedModel, type Sample } from "./samples.ts";
import { checkDestination, writeFitted } from "./write-fitted.ts";

export interface FitOptions {
  model: string;
  out: string;
  quant: Quant;
  threads: number;
  /** The drafter's layers and vocabulary, and how much text to learn from. */
  layers: number;
  vocabulary: number;
  tokens: number;
  /** Prompts like the users'. With none, the model generates from the start of a document. */
  prompts: string[];
}

const BATCH_ROWS = 1024;
const MAX_HELD_OUT = 4096;

/** Writes a fitted folder to `options.out`, and returns each exit's agreement with the target. */
export async function fit(
  options: FitOptions,
  onProgress: OnProgress,
): Promise<({ exit: number } & Agreement)[]> {
  const { model, quant, threads } = options;
  const out = resolve(options.out);
  if (namesGguf(model)) throw new Error("fit reads a checkpoint, and not a GGUF file.");
  checkDestination(out);
  const checkpoint = await findCheckpoint(model, onProgress);
  const shape = checkpoint.architecture;
  const exits = chooseExits(options.layers, shape.layers);
  const tokenizer = readTokenizer(checkpoint.folder);
  const vocabulary = toVocabulary(tokenizer.vocabulary(shape.vocabSize));
  const asked = options.prompts.map((content) =>
    tokenizer.encodePrompt({ messages: [{ role: "user", content }] }).slice(-MAX_PROMPT_TOKENS),
  );
  const prompts = asked.length > 0 ? asked : [tokenizer.encodePrompt({ text: "" })];

  installRuntime();
  await using products = await openProducts(shape.width, threads);
  const regressions = exits.map(() => new LeastSquares(shape.width, products));
  const { folder } = compile(observedModel(checkpoint, quant, exits));
  const samples = generateSamples({ checkpoint, folder, exits, vocabulary, prompts, threads });
  const { heldOut, usage } = await learn(samples, regressions, options.tokens, onProgress).finally(
    () => rmSync(folder, { recursive: true, force: true }),
  );

  using tensors = new Safetensors(checkpoint.weightFiles);
  const tokens = mostUsed(usage, shape.vocabSize, options.vocabulary);
  const evaluation = {
    head: pickRows(findHead({ shape, tensors }), tokens),
    tokens,
    heldOut,
    products,
  };
  const results: { exitHead: ExitHead; agreement: Agreement }[] = [];
  for (const [index, regression] of regressions.entries()) {
    results.push(await buildExitHead(regression.solve(), index, evaluation));
    onProgress("Fitting the adapters", index + 1, exits.length);
  }
  const fitted: Fit = { version: FIT_VERSION, exits, tokens };
  writeFitted(
    out,
    { checkpoint, tensors },
    fitted,
    results.map(({ exitHead }) => exitHead),
  );
  return results.map(({ agreement }, index) => ({ exit: exits[index]!, ...agreement }));
}

/** Chooses the exit layers: the draft model's own, and later ones for the staged modes. */
function chooseExits(first: number, layers: number): number[] {
  if (first >= layers) throw new Error(`--layers must be under the model's ${layers}.`);
  const later = [0.25, 0.5, 0.75].map((share) => Math.round(share * layers));
  return [...new Set([first, ...later.filter((exit) => exit > first && exit < layers)])];
}

async function learn(
  samples: AsyncIterable<Sample>,
  regressions: readonly LeastSquares[],
  count: number,
  onProgress: OnProgress,
): Promise<{ heldOut: Sample[]; usage: Map<number, number> }> {
  const [heldOut, batch]: [Sample[], Sample[]] = [[], []];
  const usage = new Map<number, number>();
  let learnt = 0;
  for await (const sample of samples) {
    if (sample.isHeldOut) {
      if (heldOut.length < MAX_HELD_OUT) heldOut.push(sample);
      continue;
    }
    for (const [rank, token] of sample.likeliest.entries())
      usage.set(token, (usage.get(token) ?? 0) + sample.shares[rank]!);
    if (batch.push(sample) < Math.min(BATCH_ROWS, count - learnt)) continue;
    const outputs = stack(batch, -1);
    for (const [index, regression] of regressions.entries())
      await regression.add(stack(batch, index), outputs);
    learnt += batch.splice(0).length;
    onProgress("Letting the model write", learnt, count);
    if (learnt >= count) break;
  }
  return { heldOut, usage };
}

/**
 * Chooses the trimmed vocabulary. A small sample misses many tokens, so low ids get a bonus:
 * vocabularies list common tokens first.
 */
function mostUsed(usage: ReadonlyMap<number, number>, vocabSize: number, count: number): number[] {
  const score = (token: number): number => (usage.get(token) ?? 0) + 2000 / (token + 500);
  const best = [...Array(vocabSize).keys()].sort((a, b) => score(b) - score(a)).slice(0, count);
  return best.sort((a, b) => a - b);
}
