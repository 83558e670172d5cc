/** One answer's concurrency slot, counters and log line. */

import type { Job } from "../../core/dispatch/answer.ts";
import { RequestMetrics } from "../../core/dispatch/request-metrics.ts";
import { systemClock } from "../../core/util/clock.ts";
import { type Env, log } from "../common/env.ts";
import { ConcurrencySlot } from "../tenant/concurrency-slot.ts";

export class Account {
  readonly meter: RequestMetrics;
  readonly #job: Job;
  readonly #slot: ConcurrencySlot;
  #isClosed = false;

  static async open(env: Env, job: Job): Promise<Account> {
    const account = new Account(env, job);
    await account.#slot.acquire(job.progress !== undefined);
    return account;
  }

  private constructor(env: Env, job: Job) {
    this.#job = job;
    this.#slot = new ConcurrencySlot(env, job.tenant, job.requestId);
    this.meter = new RequestMetrics(job.model, systemClock);
  }

  /** Only the first call counts. */
  async close(outcome: string): Promise<void> {
    if (this.#isClosed) return;
    this.#isClosed = true;
    const { requestId, tenant, model } = this.#job;
    log("info", "answer", { request_id: requestId, tenant, model, outcome });
    await this.#slot.release(this.meter.end(outcome));
  }
}
