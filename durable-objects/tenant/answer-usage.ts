/** One answer's concurrency slot, counters and log line. */

import { waitUntil } from "cloudflare:workers";
import type { Job } from "../../core/dispatch/answer.ts";
import { RequestMetrics } from "../../core/dispatch/request-metrics.ts";
import { systemClock } from "../../core/util/clock.ts";
import { type Env, log } from "../common/env.ts";
import { ConcurrencySlot } from "./concurrency-slot.ts";

export class AnswerUsage {
  readonly metrics: RequestMetrics;
  readonly #job: Job;
  readonly #slot: ConcurrencySlot;
  readonly #reported = Promise.withResolvers<void>();
  #isClosed = false;

  static async open(env: Env, job: Job): Promise<AnswerUsage> {
    const usage = new AnswerUsage(env, job);
    await usage.#slot.acquire(job.progress !== undefined);
    // Without this, a worker's request ends as soon as its client leaves.
    waitUntil(usage.#reported.promise);
    return usage;
  }

  private constructor(env: Env, job: Job) {
    this.#job = job;
    this.#slot = new ConcurrencySlot(env, job.tenant, job.requestId);
    this.metrics = new RequestMetrics(job.model, systemClock);
  }

  /** Only the first call counts. It waits for the Tenant only if a slot was held. */
  async close(outcome: string): Promise<void> {
    if (this.#isClosed) return;
    this.#isClosed = true;
    const { requestId, tenant, model } = this.#job;
    log("info", "answer", { request_id: requestId, tenant, model, outcome });
    const released = this.#slot.release(this.metrics.end(outcome));
    this.#reported.resolve(released);
    if (this.#slot.wasHeld) await released;
  }
}
