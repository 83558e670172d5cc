/** Measures how drafting time grows with the datastore's size, on synthetic text. */

import { hashString } from "../../core/util/hash.ts";
import { median } from "../../core/util/statistics.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { Heap } from "../../wasm/heap.ts";
import type { Report } from "../report.ts";
import { MemoryStore } from "./memory-store.ts";
import { replay } from "./replay.ts";
import type { TraceRow } from "./trace.ts";

const DOCUMENT_TOKENS = 400;
const [WORDS, PHRASES] = [50_000, 200_000];

/** Generates documents from a fixed set of phrases. Words and phrases follow Zipf's law. */
export function corpus(tokens: number, seed: number): number[][] {
  const zipf = (key: string, size: number): number =>
    Math.floor(size ** (hashString(key) / 2 ** 32)) - 1;
  return Array.from({ length: tokens / DOCUMENT_TOKENS }, (_, index) => {
    const document: number[] = [];
    while (document.length < DOCUMENT_TOKENS) {
      const phrase = zipf(`${document.length} ${index} ${seed} phrase`, PHRASES);
      for (let i = 0; i <= phrase % 6; i++) document.push(zipf(`${i} ${phrase} word`, WORDS));
    }
    return document.slice(0, DOCUMENT_TOKENS);
  });
}

export function draftTimes(tokens: number): Report {
  const rows = corpus(10 * DOCUMENT_TOKENS, 2).map(
    (output): TraceRow => ({
      prompt: [],
      prediction: [],
      seed: 0,
      temperature: 0,
      hints: [],
      output,
    }),
  );
  const stores = [tokens / 10, tokens].map((size) => {
    const store = new MemoryStore(new Heap(loadKernel("drafter")));
    const documents = corpus(size, 1);
    while (documents.length > 0) store.add(documents.splice(0, 25));
    return { size, store, times: [] as number[] };
  });
  for (let round = 0; round < 7; round++) {
    for (const { store, times } of stores) {
      times.push(
        replay((row) => store.drafter.open({ ...row, choice: 0 }), rows, 16).microsecondsPerDraft,
      );
    }
  }
  return {
    title: "A 16-node draft from synthetic text",
    rows: stores.map(({ size, store, times }) => ({
      tokens: size,
      segments: store.segments.length,
      microseconds: median(times),
    })),
  };
}
