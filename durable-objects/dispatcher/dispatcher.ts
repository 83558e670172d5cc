/** Gives a `DispatcherCore` its links, its clock and its datastores. It stores nothing. */
import { DurableObject } from "cloudflare:workers";
import { readSettings } from "../../core/config/settings.ts";
import type { Job, TokenStream } from "../../core/dispatch/answer.ts";
import { DispatcherCore, refusal } from "../../core/dispatch/dispatcher-core.ts";
import type { Untagged } from "../../core/dispatch/extensions.ts";
import type { Need } from "../../core/dispatch/pool.ts";
import { type BackendReport, PoolSurvey } from "../../core/dispatch/pool-survey.ts";
import { type DeviceEvent, openForDevice } from "../../core/modes/device/device-relay.ts";
import { captureOutcome, errorMessage, type Outcome } from "../../core/protocol/errors.ts";
import type { DownFrame, Frame, UpFrame } from "../../core/protocol/frames.ts";
import { admitAnswer } from "../../core/tenant/admit-answer.ts";
import type { RateVerdict } from "../../core/tenant/tenant-lease.ts";
import { sleep, systemClock } from "../../core/util/clock.ts";
import type { Samples } from "../../core/util/metrics.ts";
import { type Env, log } from "../common/env.ts";
import { kernelBytes } from "../common/isolate-heap.ts";
import { type RemoteTokenStream, sendTokenStream } from "../common/remote-stream.ts";
import { describeConcurrencyRefusal, TenantLeases } from "../tenant/leases.ts";
import { EdgeDraftModel, modelRuntimeBytes } from "./edge-model.ts";
import { PoolList } from "./pool-list.ts";
import { Replicas } from "./replicas.ts";

export interface OpenOptions {
  /** False if the caller holds the concurrency slot itself. */
  needsSlot: boolean;
  /** Whether a device may draft for the answer, as it may for a session's turn. */
  acceptsDevice: boolean;
}

/** An `edge_only` answer has no other drafts, so it waits this long for its datastore. */
const LOAD_MS = 2000;
/** After this much drafting, messages get their turn. */
const BURST_MS = 10;

export class Dispatcher extends DurableObject<Env> {
  readonly #replicas = new Replicas(this.env, this.ctx.id.toString());
  readonly #draftModel: EdgeDraftModel = new EdgeDraftModel(this.env, () => this.#core);
  readonly #core = new DispatcherCore({
    connect: this.#replicas.connect,
    datastores: this.#replicas,
    refiners: this.#draftModel.refiners,
    onDraftError: (error) => log("warn", "drafter_failed", { problem: errorMessage(error) }),
    clock: systemClock,
    random: Math.random,
    spend: (workMs) => this.#yieldAfterBurst(workMs),
    onLinkDown: (url, problem) => log("warn", "link_down", { backend: new URL(url).host, problem }),
    onSequenceError: ({ requestId }, error) =>
      log("error", "request_failed", { request_id: requestId, problem: errorMessage(error) }),
    onTick: () => {
      this.#replicas.maintain();
      this.#survey.advance();
      void this.#poolList.refresh();
    },
  });
  readonly #poolList = new PoolList(readSettings(this.env), (urls) =>
    this.#core.pool.setUrls(urls),
  );
  readonly #survey: PoolSurvey = new PoolSurvey(this.#core.pool);
  readonly #leases = new TenantLeases(this.env, this.ctx.id.toString());
  #burstMs = 0;

  /**
   * Starts one attempt at an answer. `streamsScores` is not read from the job, which a Session of
   * release 0.1 passes on unchanged. The default options are for such a Session.
   */
  async open(
    job: Job,
    streamsScores?: boolean,
    { needsSlot, acceptsDevice }: OpenOptions = { needsSlot: false, acceptsDevice: true },
  ): Promise<RemoteTokenStream & { checksCapabilities?: true }> {
    const start = async (): Promise<TokenStream<DeviceEvent>> => {
      const attempt = { ...job, streamsScores };
      await this.#prepare(attempt);
      return acceptsDevice ? openForDevice(this.#core, attempt) : this.#core.open(attempt);
    };
    const isLimited = needsSlot && readSettings(this.env).OUTRIDER_CONCURRENT_REQUESTS;
    const stream = await (isLimited
      ? admitAnswer(this.#leases.get(job.tenant), job, start)
      : start());
    const remote = sendTokenStream(stream ?? refusal(describeConcurrencyRefusal(this.env)));
    return { ...remote, checksCapabilities: true };
  }

  /** Counts a request against its tenant's limit for a minute. */
  spend(tenant: string): Promise<RateVerdict> {
    return this.#leases.get(tenant).spend();
  }

  /** Takes one answer's counters, which reach the Tenant with the next sync. */
  report(tenant: string, samples: Samples): void {
    this.#leases.get(tenant).record(samples);
  }

  async tokenize(model: string, texts: string[]): Promise<Outcome<Uint32Array[]>> {
    await this.#poolList.refresh();
    return captureOutcome(async () => {
      const reply = await this.#core.call({ model }, { type: "tokenize", texts });
      return (reply as Frame<"tokens">).documents.map((tokens) => Uint32Array.from(tokens));
    });
  }

  async call(
    need: Pick<Need, "model" | "requirements">,
    frame: Untagged<UpFrame>,
    tenant?: string,
  ): Promise<Outcome<DownFrame>> {
    await this.#poolList.refresh();
    return captureOutcome(() => this.#core.call(need, frame, tenant));
  }

  async backends(): Promise<BackendReport[]> {
    await this.#poolList.refresh();
    this.#core.wake();
    return this.#survey.report();
  }

  /** For /metrics. It first sends the Tenant any of that tenant's counters that it still holds. */
  async load(tenant = ""): Promise<{ sequences: number; queued: number; wasmBytes: number }> {
    await this.#leases.flushUsage(tenant);
    const wasmBytes = kernelBytes() + modelRuntimeBytes();
    return { sequences: this.#core.size, queued: this.#core.drafting.queue.length, wasmBytes };
  }

  async storeChanged(tenant: string, epoch: string): Promise<boolean> {
    return this.#replicas.changed(tenant, epoch);
  }

  /** Frees idle backends' replicas of a datastore that was erased. */
  async eraseReplicas(tenant: string, logId: string): Promise<void> {
    await this.#poolList.refresh();
    const urls = this.#core.pool.backends.map(({ url }) => url);
    await this.#replicas.eraseEverywhere(urls, tenant, logId);
  }

  /** Starts to load what the job's drafts need, and waits for what it cannot do without. */
  async #prepare(job: Job): Promise<void> {
    const { speculation } = job.generation;
    await this.#poolList.refresh();
    await this.#draftModel.prepare(job);
    // After the model, since making room for that unloads every datastore.
    const loaded = speculation.maxNodes > 0 || job.learn ? this.#replicas.load(job) : undefined;
    if (speculation.edgeOnly) await Promise.race([loaded, sleep(systemClock, LOAD_MS)]);
  }

  async #yieldAfterBurst(workMs: number): Promise<void> {
    this.#burstMs = this.#core.drafting.queue.length === 0 ? 0 : this.#burstMs + workMs;
    if (this.#burstMs < BURST_MS) return;
    this.#burstMs = 0;
    await sleep(systemClock, 0);
  }
}
