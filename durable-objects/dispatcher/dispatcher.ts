/** Gives the dispatcher of `core/dispatch` its links, its clock and its datastores. It stores nothing. */
import { DurableObject } from "cloudflare:workers";
import { readSettings } from "../../core/config/settings.ts";
import type { Job } from "../../core/dispatch/answer.ts";
import type { BackendClient } from "../../core/dispatch/backend-client.ts";
import { Dispatcher as Logic } from "../../core/dispatch/dispatcher.ts";
import { whyNotAtEdge } from "../../core/modes/draft-model/drafter-files.ts";
import { captureOutcome, errorMessage, type Outcome } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import { namesModel } from "../../core/protocol/generation.ts";
import { sleep, systemClock } from "../../core/util/clock.ts";
import { type Env, log } from "../common/env.ts";
import { kernelBytes } from "../common/isolate-heap.ts";
import { type RemoteTokenStream, sendTokenStream } from "../common/remote-stream.ts";
import { connector } from "./connect.ts";
import { edgeModel, loadEdgeModel, modelRuntimeBytes } from "./edge-model.ts";
import { PoolList } from "./pool-list.ts";
import type { ReplicaDrafting } from "./replica.ts";
import { Replicas } from "./replicas.ts";

export interface BackendReport {
  url: string;
  host: string;
  /** Known once the backend has been reached. */
  model: ModelInfo | undefined;
  isReady: boolean;
  running: number;
  waiting: number;
}

/** An `edge_only` answer has no other drafts, so it waits this long for its datastore. */
const LOAD_MS = 2000;
/** After this much drafting, messages get their turn. */
const BURST_MS = 10;

export class Dispatcher extends DurableObject<Env> {
  readonly #mirrors = new Replicas(this.env, this.ctx.id.toString());
  readonly #logic = new Logic({
    connect: connector(this.env),
    library: {
      open: (job, subject) => this.#mirrors.open(job, subject),
      learn: (job, output, drafting: ReplicaDrafting) => this.#mirrors.learn(job, output, drafting),
      draftModelFor: (job) => edgeModel(this.#drafterSource(job)),
      onDraftError: (error) => log("warn", "drafter_failed", { problem: errorMessage(error) }),
    },
    clock: systemClock,
    random: Math.random,
    spend: (workMs) => this.#spend(workMs),
    onLinkDown: (url, problem) => log("warn", "link_down", { backend: new URL(url).host, problem }),
    onSequenceError: ({ requestId }, error) =>
      log("error", "request_failed", { request_id: requestId, problem: errorMessage(error) }),
    onTick: () => {
      this.#mirrors.maintain();
      void this.#poolList.refresh();
    },
  });
  readonly #poolList = new PoolList(readSettings(this.env), (urls) =>
    this.#logic.pool.setUrls(urls),
  );
  #burstMs = 0;

  /** The flag is not taken from the job, which a Session that cannot honour it would pass on. */
  async open(job: Job, streamsScores?: boolean): Promise<RemoteTokenStream> {
    const { speculation } = job.generation;
    await this.#poolList.refresh();
    // Unless a request asks for the model, its text streams while the model loads.
    const loadsModel = speculation.maxNodes > 0 && speculation.drafter !== "ngram";
    const modelLoaded = loadsModel ? this.#loadModel(job) : undefined;
    if (namesModel(speculation)) await modelLoaded;
    // After the model, since making room for that unloads every datastore.
    const loaded = speculation.maxNodes > 0 ? this.#mirrors.load(job) : undefined;
    if (speculation.edgeOnly) await Promise.race([loaded, sleep(systemClock, LOAD_MS)]);
    return sendTokenStream(await this.#logic.open({ ...job, streamsScores }));
  }

  async tokenize(model: string, texts: string[]): Promise<Outcome<Uint32Array[]>> {
    await this.#poolList.refresh();
    return captureOutcome(async () => {
      const documents = await this.#logic.tokenize(model, texts);
      return documents.map((tokens) => Uint32Array.from(tokens));
    });
  }

  async backends(): Promise<BackendReport[]> {
    await this.#poolList.refresh();
    this.#logic.wake();
    await this.#logic.pool.connect();
    return this.#logic.pool.members.map(({ url, model, isReady, status }) => ({
      url,
      host: new URL(url).host,
      model,
      isReady,
      running: status?.running ?? 0,
      waiting: status?.waiting ?? 0,
    }));
  }

  load(): { sequences: number; queued: number; wasmBytes: number } {
    const wasmBytes = kernelBytes() + modelRuntimeBytes();
    return { sequences: this.#logic.size, queued: this.#logic.queue.length, wasmBytes };
  }

  storeChanged(tenant: string, epoch: string): boolean {
    return this.#mirrors.changed(tenant, epoch);
  }

  async #loadModel(job: Job): Promise<void> {
    this.#logic.wake();
    await this.#logic.pool.connect({ model: job.model });
    const source = this.#drafterSource(job);
    if (source) await loadEdgeModel(this.env, source);
  }

  /** A backend with a draft model for this job that fits here. */
  #drafterSource(job: Job): BackendClient | undefined {
    return this.#logic.pool.members.find(
      ({ isReady, model }) => isReady && model?.id === job.model && !whyNotAtEdge(model),
    );
  }

  async #spend(workMs: number): Promise<void> {
    this.#burstMs = this.#logic.queue.length === 0 ? 0 : this.#burstMs + workMs;
    if (this.#burstMs < BURST_MS) return;
    this.#burstMs = 0;
    await sleep(systemClock, 0);
  }
}
