/** Measures a backend's replica as the datastore grows, on synthetic text. */
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { BackendReplica, type FetchText } from "../../core/datastore/backend-replica.ts";
import { ReplicaCache } from "../../core/datastore/replica-cache.ts";
import { LOG_SYMBOL_BYTES } from "../../core/protocol/replica-frames.ts";
import { median } from "../../core/util/statistics.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { Sorter } from "../../gpu-backend/replicas/sorter.ts";
import { SuffixIndex } from "../../gpu-backend/replicas/suffix-index.ts";
import { collectGarbage } from "../../gpu-backend/threads/collect-garbage.ts";
import type { Report } from "../report.ts";
import { replay } from "./replay.ts";
import { corpus, DOCUMENT_TOKENS, syntheticLog } from "./synthetic-text.ts";

const BUDGET_BYTES = 2 ** 29;
/** A smaller replica is lost in the noise of the process's resident memory. */
const MIN_MEASURED_TOKENS = 16e6;
const [NODES, ROUNDS, ANSWERS_PER_ROUND] = [16, 9, 4];
/** The last text arrives in ever smaller pieces, which leaves the most arrays to search. */
const TAIL_SHARES = [1 / 50, 1 / 500, 1 / 5000, 1 / 50_000, 0];

/** Loads a replica of each size, and drafts from it. No scored text is in it, or is scored twice. */
export async function measureReplicas(sizes: readonly number[]): Promise<Report> {
  const kernel = loadKernel("drafter");
  const sorter = new Sorter(kernel);
  // The thread's own memory is not counted against the first replica.
  await measureReplica(kernel, sorter, 100 * DOCUMENT_TOKENS);
  const rows: Report["rows"] = [];
  for (const tokens of sizes) rows.push(await measureReplica(kernel, sorter, tokens));
  await sorter.close();
  return {
    title: `A backend's replica of synthetic text, and a ${NODES}-node draft from it`,
    rows,
  };
}

async function measureReplica(
  kernel: WebAssembly.Module,
  sorter: Sorter,
  tokens: number,
): Promise<Report["rows"][number]> {
  const log = syntheticLog(tokens, 1);
  const length = log.length / LOG_SYMBOL_BYTES;
  const fetch: FetchText = async (from, to) => {
    await nextTurn();
    return { text: log.slice(from * LOG_SYMBOL_BYTES, to * LOG_SYMBOL_BYTES) };
  };
  const bytesBefore = await measureResident();
  let index: SuffixIndex | undefined;
  const replica = new BackendReplica({
    cache: new ReplicaCache(BUDGET_BYTES),
    createIndex(maxPartLength) {
      index = new SuffixIndex(kernel, sorter.sort, maxPartLength);
      return index;
    },
    onError(error) {
      throw error;
    },
  });

  const pauses = monitorEventLoopDelay({ resolution: 1 });
  const startedAt = performance.now();
  pauses.enable();
  for (const share of TAIL_SHARES) {
    const end = Math.ceil(length * (1 - share));
    replica.follow({ id: "", start: 0, end }, fetch);
    while (replica.length < end) await sleep(5);
  }
  pauses.disable();
  const loadMs = performance.now() - startedAt;

  const times = Array.from({ length: ROUNDS }, (_, round) => timeDrafts(index!, round));
  const bytes = (await measureResident()) - bytesBefore;
  // The log stands for the edge. It is used here so that it is in both measurements of memory.
  const storedTokens = (log.length / LOG_SYMBOL_BYTES / (DOCUMENT_TOKENS + 1)) * DOCUMENT_TOKENS;
  return {
    tokens: storedTokens,
    arrays: index!.segmentCount,
    draft_microseconds: median(times),
    resident_bytes_per_token: tokens < MIN_MEASURED_TOKENS ? Number.NaN : bytes / storedTokens,
    load_s: loadMs / 1000,
    pause_p99_ms: pauses.percentile(99) / 1e6,
    worst_pause_ms: pauses.max / 1e6,
  };
}

function timeDrafts(index: SuffixIndex, round: number): number {
  const blank = { prompt: [], prediction: [], seed: 0, temperature: 0, hints: [] };
  const answers = corpus(ANSWERS_PER_ROUND * DOCUMENT_TOKENS, 2 + round);
  const rows = answers.map((output) => ({ ...blank, output }));
  return replay((row) => index.open({ ...row, choice: 0 }), rows, NODES).microsecondsPerDraft;
}

async function measureResident(): Promise<number> {
  collectGarbage();
  await sleep(200); // Buffers are given back in the background.
  return process.memoryUsage.rss();
}
