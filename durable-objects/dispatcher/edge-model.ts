/** The one draft model that an isolate has room for. All its Dispatchers share it. */

import type { Job } from "../../core/dispatch/answer.ts";
import type { BackendClient } from "../../core/dispatch/backend-client.ts";
import type { DispatcherCore } from "../../core/dispatch/dispatcher-core.ts";
import type { Need } from "../../core/dispatch/pool.ts";
import { readRefusal } from "../../core/link/http-link.ts";
import { FILES_PATH } from "../../core/link/transport.ts";
import type { DraftModel } from "../../core/modes/draft-model/draft-model.ts";
import { DraftModelRefiners } from "../../core/modes/draft-model/draft-model-refiners.ts";
import {
  countEdgeCaches,
  EDGE_WINDOW,
  type ReadFile,
  readManifest,
  whyNotAtEdge,
} from "../../core/modes/draft-model/drafter-files.ts";
import { withSampledDrafts } from "../../core/modes/rejection/open-sampled-drafter.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { namesModel } from "../../core/protocol/generation.ts";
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

let held: { digest: string; model: OnnxDraftModel; runner: Runner } | undefined;
let attempt = { isRunning: false, endsAt: 0 };
let failures = 0;
let runtime: typeof import("./isolate-runtime.ts") | undefined;

/** The WASM memory that draft models have taken. */
export function modelRuntimeBytes(): number {
  return runtime?.runtimeBytes() ?? 0;
}

/** One Dispatcher's use of the isolate's draft model. */
export class EdgeDraftModel {
  readonly refiners = new DraftModelRefiners({
    find: (target) => findLoaded(this.#findSource(target)),
    wrapOpen: withSampledDrafts,
  });
  readonly #env: Env;
  readonly #core: () => DispatcherCore;

  constructor(env: Env, core: () => DispatcherCore) {
    this.#env = env;
    this.#core = core;
  }

  /** Starts to load the model if the job could use it. Only a job that asks for it by name waits. */
  async prepare({ model, affinity, route, generation: { speculation } }: Job): Promise<void> {
    if (speculation.maxNodes === 0 || speculation.drafter === "ngram") return;
    const loaded = this.#load({ model, affinity, route });
    if (namesModel(speculation)) await loaded;
  }

  async #load(need: Need): Promise<void> {
    this.#core().wake();
    await this.#core().pool.connect(need);
    const source = this.#findSource(need.model);
    if (source) await loadEdgeModel(this.#env, source);
  }

  /** Returns a backend that serves the files of a draft model which fits the edge. */
  #findSource(target: string): BackendClient | undefined {
    return this.#core().pool.backends.find(
      ({ isReady, model }) => isReady && model?.id === target && !whyNotAtEdge(model),
    );
  }
}

function findLoaded(source: BackendClient | undefined): DraftModel | undefined {
  return held && held.digest === source?.model?.drafter?.digest ? held.model : undefined;
}

/** Resolves when there is nothing more to wait for. It polls for another object's load, as sorts do. */
async function loadEdgeModel(env: Env, source: BackendClient): Promise<void> {
  while (attempt.isRunning && clock.now() < attempt.endsAt) await sleep(clock, POLL_MS);
  const isInUse = held && held.model.openCaches > 0;
  if (findLoaded(source) || isInUse || clock.now() < attempt.endsAt) return;

  const { id, digest, edgeBytes } = source.model!.drafter!;
  attempt = { isRunning: true, endsAt: clock.now() + RETRY_MS };
  try {
    const earlier = held;
    held = undefined;
    await earlier?.runner.release();
    const read = createReader(env, `${source.url}${FILES_PATH}/${digest}`);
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
): Promise<{ model: OnnxDraftModel; runner: Runner }> {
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
    maxCaches: countEdgeCaches(shape),
    pace: PACES.int8,
  };
  return { model: new OnnxDraftModel(options), runner };
}

function createReader(env: Env, folder: string): ReadFile {
  return async (name) => {
    const response = await backendFetch(env, `${folder}/${name}`);
    if (!response.ok) throw new Error(await readRefusal(response));
    return response.bytes();
  };
}
