/** The one draft model that an isolate has room for. All its Dispatchers share it. */

import type { BackendClient } from "../../core/dispatch/backend-client.ts";
import { readRefusal } from "../../core/link/http-link.ts";
import { FILES_PATH } from "../../core/link/transport.ts";
import type { DraftModel } from "../../core/modes/draft-model/draft-model.ts";
import {
  EDGE_WINDOW,
  edgeSeats,
  type ReadFile,
  readManifest,
} from "../../core/modes/draft-model/drafter-files.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { systemClock as clock, sleep } from "../../core/util/clock.ts";
import samplerKernel from "../../dist/sampler.wasm";
import { OnnxDraftModel, PACES } from "../../wasm/draft-model/onnx-draft-model.ts";
import type { Runner } from "../../wasm/draft-model/runner.ts";
import { backendFetch } from "../common/backend-fetch.ts";
import { type Env, log } from "../common/env.ts";
import { reserveForModel } from "../common/isolate-heap.ts";

/** A load that fails, or whose object dies, is not tried again for this long, and then twice as long. */
const RETRY_MS = 30_000;
const MAX_RETRY_MS = 32 * RETRY_MS;
const POLL_MS = 10;

let held: { digest: string; guesser: OnnxDraftModel; runner: Runner } | undefined;
let attempt = { isRunning: false, endsAt: 0 };
let failures = 0;
let runtime: typeof import("./isolate-runtime.ts") | undefined;

/** The WASM memory that draft models have taken. */
export function modelRuntimeBytes(): number {
  return runtime?.runtimeBytes() ?? 0;
}

export function edgeModel(source: BackendClient | undefined): DraftModel | undefined {
  return held && held.digest === source?.model?.drafter?.digest ? held.guesser : undefined;
}

/** Resolves when there is nothing more to wait for. It polls for another object's load, as sorts do. */
export async function loadEdgeModel(env: Env, source: BackendClient): Promise<void> {
  while (attempt.isRunning && clock.now() < attempt.endsAt) await sleep(clock, POLL_MS);
  const isInUse = held && held.guesser.seated > 0;
  if (edgeModel(source) || isInUse || clock.now() < attempt.endsAt) return;

  const { id, digest, edgeBytes } = source.model!.drafter!;
  attempt = { isRunning: true, endsAt: clock.now() + RETRY_MS };
  try {
    const earlier = held;
    held = undefined;
    await earlier?.runner.release();
    const read = readerOf(env, `${source.url}${FILES_PATH}/${digest}`);
    held = { digest, ...(await open(read, edgeBytes)) };
    attempt.endsAt = failures = 0;
    log("info", "draft_model_loaded", { drafter: id });
  } catch (error) {
    reserveForModel(modelRuntimeBytes());
    attempt.endsAt = clock.now() + Math.min(MAX_RETRY_MS, RETRY_MS * 2 ** failures++);
    log("warn", "draft_model_unusable", { drafter: id, problem: errorMessage(error) });
  }
  attempt.isRunning = false;
}

async function open(
  read: ReadFile,
  edgeBytes: number,
): Promise<{ guesser: OnnxDraftModel; runner: Runner }> {
  const manifest = await readManifest(read);
  const shape = { ...manifest, window: Math.min(manifest.window, EDGE_WINDOW) };
  const [graph, weights] = [await read("edge.onnx"), await read("weights.bin")];
  reserveForModel(Math.max(edgeBytes, modelRuntimeBytes()));
  runtime = await import("./isolate-runtime.ts");
  const runner = await runtime.openInIsolate(graph, weights);
  const options = {
    runner,
    shape,
    samplerKernel,
    clock,
    seats: edgeSeats(shape),
    pace: PACES.int8,
  };
  return { guesser: new OnnxDraftModel(options), runner };
}

function readerOf(env: Env, folder: string): ReadFile {
  return async (name) => {
    const response = await backendFetch(env, `${folder}/${name}`);
    if (!response.ok) throw new Error(await readRefusal(response));
    return response.bytes();
  };
}
