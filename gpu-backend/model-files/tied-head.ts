import { existsSync, readFileSync } from "node:fs";
import type { Architecture } from "./architecture.ts";
import { cachePath, writeWhole } from "./cache.ts";
import { type Matrix, readPieces } from "./matrix.ts";
import { Safetensors } from "./safetensors.ts";
import { HEAD_TENSOR, readEmbedding } from "./source.ts";

/**
 * Whether the output head is the embedding. As in transformers, a checkpoint that stores a head
 * with other values keeps it, whatever `tie_word_embeddings` says.
 */
export function isHeadTied(shape: Architecture, weightFiles: string[]): boolean {
  if (!shape.tiedEmbeddings) return false;
  using tensors = new Safetensors(weightFiles);
  if (!tensors.has(HEAD_TENSOR)) return true;
  // The comparison reads both tensors whole, so its result is cached.
  const kept = cachePath("tied-head", [], weightFiles);
  if (existsSync(kept)) return readFileSync(kept, "utf8") === "true";
  const head = tensors.get(HEAD_TENSOR, shape.vocabSize, shape.width);
  const isTied = areEqual(head, readEmbedding({ shape, tensors }));
  writeWhole(kept, String(isTied));
  return isTied;
}

function areEqual(a: Matrix, b: Matrix): boolean {
  const others = readPieces([b]);
  return readPieces([a]).every((piece) => {
    const other: Float32Array = others.next().value;
    return piece.every((value, i) => value === other[i]);
  });
}
