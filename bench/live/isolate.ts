/** Measures the memory of an isolate with the worker and every object. The target is simulated. */

import { whyNotAtEdge } from "../../core/modes/draft-model/drafter-files.ts";
import { sleep, systemClock } from "../../core/util/clock.ts";
import type { LoadedModel } from "../../gpu-backend/loader/load-model.ts";
import { prepareDrafter } from "../../gpu-backend/modes/draft-model/prepare-drafter.ts";
import { startBackend } from "../../gpu-backend/server/start-backend.ts";
import { corpus } from "../replay/synthetic-text.ts";
import type { Report } from "../report.ts";
import { simulatedModel } from "../sim/simulated-model.ts";
import { IsolateInspector, wasmBytes } from "./isolate-inspector.ts";
import { type BenchFlags, startRig } from "./rig.ts";

const MB = 2 ** 20;
const STORE_TOKENS = 4.2e6;
const UPLOAD_TEXTS = 500;
const STREAMS = 64;
const STEP_MS = 20;
const SAMPLE_MS = 1000;

/**
 * Fills a datastore while streams draft from it, and then loads the `--draft-model`, which is the
 * order that needs the most memory. Finally, it uploads more while the model and the streams run.
 */
export async function* isolate(flags: BenchFlags): AsyncGenerator<Report> {
  // Generated up front: the backend shares this thread, and would seem hung if it were blocked.
  const texts = corpus(STORE_TOKENS, 1).map((document) => document.join(" "));
  const prompts = corpus(STREAMS * 400, 2);
  await using parts = new AsyncDisposableStack();
  const listening = { host: "127.0.0.1", port: 0, token: undefined, log(): void {} };
  const model = await modelWithDrafter(flags.draftModel);
  const backend = await startBackend(model, { ...listening, maxRunning: 128, maxWaiting: 128 });
  parts.defer(() => backend.stop(0));
  const problems: string[] = [];
  const onLog = (line: string): void => void (/"(warn|error)"/.test(line) && problems.push(line));
  const rig = parts.use(await startRig({ ...flags, backend: [backend.url], inspect: true, onLog }));
  const inspector = parts.use(await IsolateInspector.connect(rig));

  const rows: Report["rows"] = [];
  const measure = async (phase: string, work: Promise<unknown>): Promise<void> => {
    let isDone = false;
    const peak = { wasm: 0, live: 0, total: 0, garbage: 0 };
    const sample = async (): Promise<void> => {
      const [all, live] = [await inspector.heapBytes(), await inspector.liveBytes()];
      const wasm = await wasmBytes(rig.url);
      peak.wasm = Math.max(peak.wasm, wasm / MB);
      peak.live = Math.max(peak.live, live / MB);
      peak.total = Math.max(peak.total, (wasm + live) / MB);
      peak.garbage = Math.max(peak.garbage, (all - live) / MB);
    };
    const watch = async (): Promise<void> => {
      do await sleep(systemClock, SAMPLE_MS).then(sample);
      while (!isDone);
    };
    await Promise.all([watch(), work.finally(() => (isDone = true))]);
    const { wasm, live, total, garbage } = peak;
    rows.push({ phase, wasm_mb: wasm, live_heap_mb: live, total_mb: total, garbage_mb: garbage });
  };
  const streams = (drafter: "ngram" | "both", max_tokens: number): Promise<unknown> =>
    Promise.all(
      prompts.map((prompt, seed) =>
        rig.time({ prompt, seed, max_tokens }, { drafter, edge_only: true }),
      ),
    );
  const upload = async (count: number): Promise<void> => {
    for (let start = 0; start < count; start += UPLOAD_TEXTS) {
      await rig.client.datastore.add({ documents: texts.slice(start, start + UPLOAD_TEXTS) });
      await rig.time({ prompt: "1", max_tokens: 2 }, { drafter: "ngram", edge_only: true });
    }
  };

  await measure("Idle", Promise.resolve());
  await measure("Filling the datastore", upload(texts.length));
  await measure(`${STREAMS} streams`, streams("ngram", 24));
  if (model.info.drafter) {
    await measure("and the draft model", streams("both", 24));
    await measure("and uploads", Promise.all([streams("both", 24), upload(texts.length / 3)]));
  }
  if (problems.length > 0) throw new Error(`The edge logged a problem: ${problems[0]}`);
  const { tokens } = await rig.client.datastore.stats();
  const modelMb = Math.ceil((model.info.drafter?.edgeBytes ?? 0) / MB);
  yield {
    title: `Peak memory, with ${tokens} tokens stored and a ${modelMb} MB draft model`,
    rows,
  };
}

async function modelWithDrafter(name: string | undefined): Promise<LoadedModel> {
  const model = simulatedModel({ clock: systemClock, stepMs: () => STEP_MS });
  if (name === undefined) return model;
  const { info: drafter, folder } = await prepareDrafter(name, () => {});
  const info = { ...model.info, drafter };
  const problem = whyNotAtEdge(info);
  if (problem) throw new Error(problem);
  return { ...model, info, files: new Map([[drafter.digest, folder]]) };
}
