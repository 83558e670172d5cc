/** Replays recorded answers against a drafter, to measure its acceptance length without a model. */
import { acceptedPath, type Drafting } from "../../core/protocol/draft.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { Heap } from "../../wasm/heap.ts";
import { MemoryStore } from "./memory-store.ts";
import { promptLookup } from "./prompt-lookup.ts";
import { Sssd } from "./sssd.ts";
import type { Trace, TraceRow } from "./trace.ts";

export const REPLAY_DRAFTERS = ["outrider", "sssd", "sssd-depth-8", "prompt-lookup"] as const;
export type ReplayDrafter = (typeof REPLAY_DRAFTERS)[number];

export interface ReplayResult {
  tokensPerStep: number;
  tokens: number;
  steps: number;
  /** The expected calibration error of the acceptance probabilities, over ten bins. */
  calibrationError: number;
  microsecondsPerDraft: number;
}

export type OpenRow = (row: TraceRow) => Drafting;

/** Builds the drafter's datastore from `warm`. Nothing changes it afterwards. */
export function warmUp(name: ReplayDrafter, warm: Trace["warm"]): OpenRow {
  if (name === "prompt-lookup") return (row) => promptLookup(row.prompt);
  const heap = new Heap(loadKernel("drafter"));
  if (name === "outrider") {
    const store = new MemoryStore(heap);
    for (const row of warm) store.serve(row);
    return (row) => store.drafter.open({ ...row, choice: 0 });
  }
  const outputs = warm.map((row) => row.output);
  const sssd = new Sssd(heap, outputs, name === "sssd" ? Number.POSITIVE_INFINITY : 8);
  return (row) => sssd.open(row.prompt);
}

export function replay(open: OpenRow, rows: readonly TraceRow[], nodes: number): ReplayResult {
  const surplusByBin = new Array<number>(10).fill(0);
  let [tokens, steps, drafted, draftingMs] = [0, 0, 0, 0];
  for (const row of rows) {
    const drafting = open(row);
    for (let at = 0; at < row.output.length; steps++) {
      const started = performance.now();
      const draft = drafting.draft(nodes, 0);
      draftingMs += performance.now() - started;

      const path = acceptedPath(draft, row.output);
      for (const [node, probability] of draft.chances.entries()) {
        surplusByBin[Math.min(9, Math.floor(probability * 10))]! +=
          Number(path.includes(node)) - probability;
      }
      const end = Math.min(at + path.length + 1, row.output.length);
      drafting.commit(row.output.slice(at, end), row.hints.slice(at, end));
      drafted += draft.tokens.length;
      at = end;
    }
    drafting.close();
    tokens += row.output.length;
  }
  return {
    tokensPerStep: tokens / steps,
    tokens,
    steps,
    calibrationError: surplusByBin.reduce((sum, x) => sum + Math.abs(x), 0) / (drafted || 1),
    microsecondsPerDraft: (1000 * draftingMs) / steps,
  };
}
