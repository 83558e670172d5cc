/** Text for datastores larger than any real text at hand. Its words and phrases follow Zipf's law. */
import { ENTRY_BYTES, writeDocument } from "../../wasm/segment.ts";

export const DOCUMENT_TOKENS = 400;
const [WORDS, PHRASES] = [50_000, 200_000];
const MAX_PHRASE_WORDS = 6;

/** Generates `tokens` tokens of documents, each a run of phrases from one fixed set. */
export function corpus(tokens: number, seed: number): number[][] {
  return [...generateDocuments(tokens, seed)];
}

/** The same documents, as a datastore's log. */
export function syntheticLog(tokens: number, seed: number): Uint8Array {
  const documents = Math.ceil(tokens / DOCUMENT_TOKENS);
  const log = new Uint8Array(documents * (DOCUMENT_TOKENS + 1) * ENTRY_BYTES);
  let at = 0;
  for (const document of generateDocuments(tokens, seed)) at = writeDocument(document, log, at);
  return log;
}

function* generateDocuments(tokens: number, seed: number): Generator<number[]> {
  let key = mixBits(seed + 1);
  for (let made = 0; made < tokens; made += DOCUMENT_TOKENS) {
    const document: number[] = [];
    while (document.length < DOCUMENT_TOKENS) {
      const phrase = drawZipf(key++, PHRASES);
      for (let i = 0; i <= phrase % MAX_PHRASE_WORDS; i++)
        document.push(drawZipf(phrase * MAX_PHRASE_WORDS + i, WORDS));
    }
    yield document.slice(0, DOCUMENT_TOKENS);
  }
}

function drawZipf(key: number, size: number): number {
  return Math.floor(size ** (mixBits(key) / 2 ** 32)) - 1;
}

function mixBits(key: number): number {
  const a = Math.imul(key ^ (key >>> 16), 0x85ebca6b);
  const b = Math.imul(a ^ (a >>> 13), 0xc2b2ae35);
  return (b ^ (b >>> 16)) >>> 0;
}
