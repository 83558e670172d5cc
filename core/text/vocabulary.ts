import { concat } from "../protocol/codec.ts";
import type { Vocabulary } from "../protocol/tokens.ts";

/** A vocabulary in a form that is cheap to pass between threads. */
export interface VocabularyTable {
  bytes: Uint8Array;
  /** Where each token's bytes start, and where the last one's end. */
  offsets: Uint32Array;
  specialTokens: number[];
  endTokens: number[];
  formats?: Vocabulary["formats"];
}

export function buildVocabularyTable(
  pieces: readonly Uint8Array[],
  specialTokens: number[],
  endTokens: number[],
): VocabularyTable {
  const offsets = new Uint32Array(pieces.length + 1);
  for (const [token, piece] of pieces.entries())
    offsets[token + 1] = offsets[token]! + piece.length;
  return { bytes: concat(pieces), offsets, specialTokens, endTokens };
}

export function toVocabulary({
  bytes,
  offsets,
  specialTokens,
  endTokens,
  formats,
}: VocabularyTable): Vocabulary {
  const [special, end] = [new Set(specialTokens), new Set(endTokens)];
  return {
    size: offsets.length - 1,
    bytesOf: (token) => bytes.subarray(offsets[token], offsets[token + 1]),
    isSpecial: (token) => special.has(token),
    endsText: (token) => end.has(token),
    formats,
  };
}
