/** Text for datastores larger than any real text at hand. Its words and phrases follow Zipf's law. */
import { ENTRY_BYTES, writeDocument } from "../../wasm/segment.ts";

export const DOCUMENT_TOKENS = 400;
const [WORDS, PHRASES] = [50_000, 200_000];
const MAX_PHRASE_WORDS = 6;

/** Generates `tokens` tokens of documents, each a run of phrases from one fixed set. */
export function* syntheticDocuments(tokens: number, seed: number): Generator<number[]> {
  const phrases = Array.from({ length: PHRASES }, (_, phrase) =>
    Array.from({ length: 1 + (phrase % MAX_PHRASE_WORDS) }, (_, i) =>
      drawZipf(phrase * MAX_PHRASE_WORDS + i, WORDS),
    ),
  );
  let key = mixBits(seed + 1);
  for (let made = 0; made < tokens; made += DOCUMENT_TOKENS) {
    const document: number[] = [];
    while (document.length < DOCUMENT_TOKENS) document.push(...phrases[drawZipf(key++, PHRASES)]!);
    document.length = DOCUMENT_TOKENS;
    yield document;
  }
}

/** The same documents, as a datastore's log. */
export function syntheticLog(tokens: number, seed: number): Uint8Array {
  const documents = Math.ceil(tokens / DOCUMENT_TOKENS);
  const log = new Uint8Array(documents * (DOCUMENT_TOKENS + 1) * ENTRY_BYTES);
  let at = 0;
  for (const document of syntheticDocuments(tokens, seed)) at = writeDocument(document, log, at);
  return log;
}

function drawZipf(key: number, size: number): number {
  return Math.floor(size ** (mixBits(key) / 2 ** 32)) - 1;
}

function mixBits(key: number): number {
  const a = Math.imul(key ^ (key >>> 16), 0x85ebca6b);
  const b = Math.imul(a ^ (a >>> 13), 0xc2b2ae35);
  return (b ^ (b >>> 16)) >>> 0;
}
