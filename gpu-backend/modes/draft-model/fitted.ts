/** The folder that `outrider fit` writes: a model's first layers, and a head for each of its exits. */
import { join } from "node:path";
import { z } from "zod";
import { tokenList } from "../../../core/protocol/generation.ts";
import type { Decoder } from "../../engines/onnx/decoder.ts";
import type { Value } from "../../engines/onnx/graph.ts";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import { readOptionalJson } from "../../model-files/json-file.ts";
import type { Safetensors } from "../../model-files/safetensors.ts";

export const FIT_VERSION = 1;
export const FIT_FILE = "fit.json";

const isRising = (all: number[]): boolean => all.every((one, i) => i === 0 || one > all[i - 1]!);

const fit = z.object({
  version: z.literal(FIT_VERSION, "this folder needs a newer Outrider"),
  /** Each exit, by the number of layers before it, in rising order. The drafter ends at the first. */
  exits: z.array(z.int().positive()).min(1).refine(isRising, "expected a rising list"),
  /** The trimmed vocabulary. */
  tokens: tokenList.refine((all) => all.length > 0 && isRising(all), "expected a rising list"),
});

export type Fit = z.infer<typeof fit>;

/** An exit's logits are `weight` times the standardised features, plus `bias`. */
export type ExitHead = Record<"mean" | "scale" | "weight" | "bias", Float32Array>;

export function readFit({
  folder,
  architecture: { layers, vocabSize },
}: Checkpoint): Fit | undefined {
  const path = join(folder, FIT_FILE);
  const found = readOptionalJson(path, fit);
  if (!found) return undefined;
  const [exit, token] = [found.exits.at(-1)!, found.tokens.at(-1)!];
  if (exit < layers && token < vocabSize) return found;
  throw new Error(
    `${path} goes up to layer ${exit} and token ${token}, ` +
      `and the model has ${layers} layers and ${vocabSize} tokens.`,
  );
}

export function exitTensor(exit: number, part: keyof ExitHead): string {
  return `exit_${exit}.${part}`;
}

/** Adds an exit's logits to a graph. `fitted` holds the fitted folder's tensors. */
export function addExit(
  decoder: Decoder,
  state: Value,
  { fitted, exit, size }: { fitted: Safetensors; exit: number; size: number },
  layers = decoder.layers,
): void {
  const { graph, source } = decoder;
  const { width } = source.shape;
  const vector = (part: keyof ExitHead, length: number): Value =>
    layers.vector(fitted.get(exitTensor(exit, part), length));
  const centred = graph.op("Sub", [decoder.features(state), vector("mean", width)]);
  const standard = graph.op("Mul", [centred, vector("scale", width)]);
  const weights = layers.weights(fitted.get(exitTensor(exit, "weight"), size, width));
  const logits = layers.linear(standard, weights, vector("bias", size));
  graph.output("logits", "float32", ["wanted", size], logits);
}
