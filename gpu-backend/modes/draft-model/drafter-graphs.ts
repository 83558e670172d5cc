/** A draft model's files: a graph for the edge and one for devices, over the same weights. */
import {
  DRAFTER_FILES_VERSION,
  type Manifest,
} from "../../../core/modes/draft-model/drafter-files.ts";
import { Decoder } from "../../engines/onnx/decoder.ts";
import { encodeModel } from "../../engines/onnx/protobuf.ts";
import type { Architecture } from "../../model-files/architecture.ts";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import type { Recipe } from "../../model-files/compile.ts";
import { type Matrix, pickRows, toMatrix } from "../../model-files/matrix.ts";
import { readEmbedding, type Source } from "../../model-files/source.ts";
import type { Extent, Weights } from "../../model-files/weights-file.ts";
import { ByteLayers, type Place } from "./byte-layers.ts";
import { DenseAttention } from "./dense-attention.ts";
import { addExit, type Fit } from "./fitted.ts";

const MAX_WINDOW = 512;
/** Tokens outside the trimmed vocabulary share one embedding: the mean of about this many rows. */
const SAMPLED_ROWS = 2048;

export function draftModel(checkpoint: Checkpoint, fit: Fit | undefined): Recipe {
  return {
    label: "drafter",
    checkpoint,
    inputs: fit,
    files(source, file) {
      const extents: Extent[] = [];
      const writing: Weights = {
        append: (pieces) => extents[extents.push(file.append(pieces)) - 1]!,
      };
      const reusing: Weights = { append: () => extents.shift()! };
      return {
        "edge.onnx": graphFor("edge", source, writing, fit),
        "device.onnx": graphFor("device", source, reusing, fit),
        "model.json": JSON.stringify(buildManifest(source.shape, fit)),
      };
    },
  };
}

/** Describes a draft model's shape and its work for each token, for `model.json`. */
export function buildManifest(shape: Architecture, fit: Fit | undefined): Manifest {
  const { width, innerWidth, heads, kvHeads, headSize, contextLength } = shape;
  const [layers, logits] = [fit?.exits[0] ?? shape.layers, fit?.tokens.length ?? shape.vocabSize];
  const attentionWidth = 2 * (heads + kvHeads) * headSize;
  const feedWidth = (shape.family === "gpt2" ? 2 : 3) * innerWidth;
  return {
    version: DRAFTER_FILES_VERSION,
    layers,
    width,
    heads,
    kvHeads,
    headSize,
    contextLength,
    window: Math.min(MAX_WINDOW, contextLength),
    logits,
    tokens: fit?.tokens,
    isEmbeddingTrimmed: fit !== undefined,
    layerWork: layers * width * (attentionWidth + feedWidth),
    headWork: logits * width,
  };
}

function graphFor(place: Place, source: Source, file: Weights, fit: Fit | undefined): Uint8Array {
  const decoder = new Decoder(source, (graph) => new ByteLayers(graph, file, place));
  const exit = fit?.exits[0] ?? source.shape.layers;
  const input = decoder.fromTokens(fit && trimmed(readEmbedding(source), fit.tokens));
  const state = decoder.blocks(input, [0, exit], DenseAttention).at(-1)!;
  if (fit) addExit(decoder, state, { fitted: source.tensors, exit, size: fit.tokens.length });
  else decoder.head(state);
  return encodeModel(decoder.graph.proto);
}

function trimmed(embedding: Matrix, tokens: readonly number[]): Matrix {
  const { rows, columns } = embedding;
  const values = pickRows(embedding, [...tokens, 0]);
  const mean = values.subarray(-columns).fill(0);
  const kept = new Set(tokens);
  const stride = Math.ceil(rows / SAMPLED_ROWS);
  const others = [...Array(rows).keys()].filter((row) => row % stride === 0 && !kept.has(row));
  for (const [i, value] of pickRows(embedding, others).entries())
    mean[i % columns]! += value / others.length;
  return toMatrix(values, columns);
}
