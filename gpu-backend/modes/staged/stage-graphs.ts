/** A model's graph cut into stages, each of which ends in an exit or in the model's own head. */
import type { Manifest } from "../../../core/modes/draft-model/drafter-files.ts";
import { decoderAt } from "../../engines/onnx/decoder.ts";
import { Layers } from "../../engines/onnx/layers.ts";
import { encodeModel } from "../../engines/onnx/protobuf.ts";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import type { Recipe } from "../../model-files/compile.ts";
import type { Quant } from "../../model-files/quantize.ts";
import { Safetensors } from "../../model-files/safetensors.ts";
import type { Extent, Weights } from "../../model-files/weights-file.ts";
import { readTokenizerFiles } from "../../tokenizer/tokenizer-files.ts";
import { DenseAttention } from "../draft-model/dense-attention.ts";
import { buildManifest } from "../draft-model/drafter-graphs.ts";
import { addExit, type Fit } from "../draft-model/fitted.ts";

export interface Fitted {
  fit: Fit;
  weightFiles: string[];
}

export function stageFile(index: number): string {
  return `stage-${index}.onnx`;
}

export function stagedModel(
  checkpoint: Checkpoint,
  quant: Quant,
  cuts: number[],
  fitted: Fitted,
): Recipe {
  const files: Recipe["files"] = (source, weights) => {
    using tensors = new Safetensors(fitted.weightFiles);
    const graphs = [...cuts, source.shape.layers].map((to, index) => {
      const decoder = decoderAt(source, weights, quant);
      const input = index === 0 ? decoder.fromTokens() : decoder.fromStates();
      const state = decoder.blocks(input, [cuts[index - 1] ?? 0, to]).at(-1)!;
      const exit = { fitted: tensors, exit: to, size: fitted.fit.tokens.length };
      decoder.giveState(state);
      if (index === cuts.length) decoder.head(state);
      else addExit(decoder, state, exit, new Layers(decoder.graph, weights, "q8"));
      return [stageFile(index), encodeModel(decoder.graph.proto)];
    });
    return Object.fromEntries(graphs);
  };
  return {
    label: `${quant}-staged`,
    checkpoint,
    inputs: cuts,
    morePaths: fitted.weightFiles,
    files,
  };
}

/** What a device holds in split mode: the tokenizer, the first layers with their exit, and the head. */
export function deviceEnds(checkpoint: Checkpoint, { fit, weightFiles }: Fitted): Recipe {
  const files: Recipe["files"] = (source, weights) => {
    using fitted = new Safetensors(weightFiles);
    const { shape } = source;
    const exit = fit.exits[0]!;
    const extents: Extent[] = [];
    const noting: Weights = {
      append: (pieces) => extents[extents.push(weights.append(pieces)) - 1]!,
    };
    const front = decoderAt(source, noting, "f32");
    const state = front.blocks(front.fromTokens(), [0, exit], DenseAttention).at(-1)!;
    front.giveState(state);
    addExit(front, state, { fitted, exit, size: fit.tokens.length });

    // Each graph stores its table first. A tied head is the embedding, and is not sent twice.
    const shared = extents.slice(0, Number(shape.tiedEmbeddings));
    const head = decoderAt(
      source,
      { append: (pieces) => shared.pop() ?? weights.append(pieces) },
      "f32",
    );
    head.head(head.fromStates());
    // These layers are the target's own, so they must see the whole context, and not a window of it.
    const window = 3 * shape.contextLength;
    const manifest: Manifest = { ...buildManifest(shape, fit), window, isEmbeddingTrimmed: false };
    const text = { ...readTokenizerFiles(checkpoint.folder), vocabSize: shape.vocabSize };
    return {
      "front.onnx": encodeModel(front.graph.proto),
      "head.onnx": encodeModel(head.graph.proto),
      "model.json": JSON.stringify(manifest),
      "tokenizer.json": JSON.stringify(text),
    };
  };
  return { label: "device-ends", checkpoint, inputs: fit, morePaths: weightFiles, files };
}
