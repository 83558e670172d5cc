/** A checkpoint's architecture with its open tensors, and the tensors that every engine looks for. */
import type { Architecture } from "./architecture.ts";
import type { Matrix } from "./matrix.ts";
import type { Safetensors } from "./safetensors.ts";

export interface Source {
  shape: Architecture;
  tensors: Safetensors;
}

export const HEAD_TENSOR = "lm_head.weight";

/** Returns the prefix of a GPT-2 checkpoint's tensor names. Some are saved without one. */
export function gpt2Prefix(tensors: Safetensors): string {
  return tensors.has("wte.weight") ? "" : "transformer.";
}

export function readEmbedding({ shape, tensors }: Source): Matrix {
  const name = shape.family === "gpt2" ? `${gpt2Prefix(tensors)}wte` : "model.embed_tokens";
  // Of two tied tensors, a checkpoint may store either one.
  const isOnlyHead =
    shape.tiedEmbeddings && !tensors.has(`${name}.weight`) && tensors.has(HEAD_TENSOR);
  return tensors.get(isOnlyHead ? HEAD_TENSOR : `${name}.weight`, shape.vocabSize, shape.width);
}

/** Returns the output head, which is the embedding if the two are tied. */
export function findHead(source: Source): Matrix {
  const { tiedEmbeddings, vocabSize, width } = source.shape;
  return tiedEmbeddings ? readEmbedding(source) : source.tensors.get(HEAD_TENSOR, vocabSize, width);
}
