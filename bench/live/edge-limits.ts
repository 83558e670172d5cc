/** Measures the load that the real edge can sustain in workerd, with simulated models behind it. */

import { sleep, systemClock } from "../../core/util/clock.ts";
import { sum } from "../../core/util/statistics.ts";
import { startBackend } from "../../gpu-backend/server/start-backend.ts";
import { measureReplicas } from "../replay/scale.ts";
import { corpus } from "../replay/synthetic-text.ts";
import type { Report } from "../report.ts";
import { loadCurve } from "../sim/load-curve.ts";
import { simulatedModel } from "../sim/simulated-model.ts";
import { IsolateInspector, wasmBytes } from "./isolate-inspector.ts";
import { type BenchFlags, type Rig, repeat, startRig } from "./rig.ts";

const MB = 2 ** 20;
const STORE_TOKENS = 4e6;
const WAITING = { edge_only: true, min_nodes: 16, max_nodes: 16 };

async function simulatedBackends(
  count: number,
  stepMs: number,
  parts: AsyncDisposableStack,
): Promise<string[]> {
  const options = { host: "127.0.0.1", port: 0, token: undefined, maxRunning: 32, maxWaiting: 32 };
  const urls: string[] = [];
  while (urls.length < count) {
    const model = simulatedModel({ clock: systemClock, stepMs: () => stepMs });
    const backend = await startBackend(model, { ...options, log() {} });
    parts.defer(() => backend.stop(0));
    urls.push(backend.url);
  }
  return urls;
}

/** Measures one Dispatcher's drafts a second. Each step waits for one new 16-node draft. */
export async function* dispatcher(flags: BenchFlags): AsyncGenerator<Report> {
  yield await loadCurve();
  await using parts = new AsyncDisposableStack();
  const urls = await simulatedBackends(8, 2, parts);
  const rows: Report["rows"] = [];
  for (const [backends, streams] of [
    ...repeat(8, (i) => [[i + 1, i + 1]]),
    [8, 64],
  ] as number[][]) {
    const row: Report["rows"][number] = { backends: backends!, streams: streams! };
    for (const scheme of ["http", "ws"]) {
      const backend = urls.slice(0, backends).map((url) => url.replace("http", scheme));
      await using rig = await startRig({ ...flags, backend });
      await stepsPerSecond(rig, streams!); // Warms up.
      row[`steps_per_s_over_${scheme}`] = await stepsPerSecond(rig, streams!);
    }
    rows.push(row);
  }
  yield { title: "One Dispatcher in workerd, with simulated 2 ms steps", rows };
}

async function stepsPerSecond(rig: Rig, streams: number): Promise<number> {
  const max_tokens = Math.min(1000, Math.ceil(16_000 / streams));
  const startedAt = performance.now();
  const answers = await Promise.all(
    repeat(streams, (seed) => [rig.time({ prompt: "1", seed, max_tokens }, WAITING)]),
  );
  return (
    (1000 * sum(answers.map((one) => one.speculation.steps))) / (performance.now() - startedAt)
  );
}

/** Fills a datastore through the API, while a Dispatcher in the same isolate drafts from it. */
export async function* datastore(flags: BenchFlags): AsyncGenerator<Report> {
  yield await measureReplicas([STORE_TOKENS / 10, STORE_TOKENS, 16 * STORE_TOKENS]);
  await using parts = new AsyncDisposableStack();
  const rig = parts.use(
    await startRig({ ...flags, backend: await simulatedBackends(1, 5, parts), inspect: true }),
  );
  const inspector = parts.use(await IsolateInspector.connect(rig));
  let [isFilling, peakHeapBytes, peakWasmBytes, worstGapMs] = [true, 0, 0, 0];
  const watch = async (): Promise<void> => {
    for (; isFilling; await sleep(systemClock, 20))
      peakHeapBytes = Math.max(peakHeapBytes, await inspector.heapBytes());
  };
  const draft = async (): Promise<void> => {
    while (isFilling) {
      const answer = await rig.time({ prompt: "1", max_tokens: 100 }, WAITING);
      worstGapMs = Math.max(worstGapMs, answer.worstGapMs);
      peakWasmBytes = Math.max(peakWasmBytes, await wasmBytes(rig.url));
    }
  };
  const texts = corpus(STORE_TOKENS, 1).map((tokens) => tokens.join(" "));
  const fill = async (): Promise<void> => {
    while (texts.length > 0) await rig.client.datastore.add({ documents: texts.splice(0, 125) });
    await sleep(systemClock, 5000); // The last merges.
    isFilling = false;
  };
  await Promise.all([watch(), draft(), fill()]);

  const { tokens, bytes, segments } = await rig.client.datastore.stats();
  const row = {
    tokens,
    segments,
    bytes_per_token: bytes / tokens,
    peak_wasm_mb: peakWasmBytes / MB,
    peak_heap_mb: peakHeapBytes / MB,
    worst_gap_ms: worstGapMs,
  };
  yield { title: "The isolate while a datastore is filled with synthetic text", rows: [row] };
}
