/** One answer's counters and log line. Its reader keeps them, since it alone sees the whole answer. */

import { waitUntil } from "cloudflare:workers";
import type { Job } from "../../core/dispatch/answer.ts";
import { RequestMetrics } from "../../core/dispatch/request-metrics.ts";
import { systemClock } from "../../core/util/clock.ts";
import { chooseDispatcher, getTenant } from "../common/directory.ts";
import { type Env, log } from "../common/env.ts";

export class AnswerUsage {
  readonly metrics: RequestMetrics;
  readonly #env: Env;
  readonly #job: Job;
  readonly #reported = Promise.withResolvers<void>();
  #isClosed = false;

  constructor(env: Env, job: Job) {
    this.#env = env;
    this.#job = job;
    this.metrics = new RequestMetrics(job.model, systemClock);
    // Without this, a worker's request ends as soon as its client leaves.
    waitUntil(this.#reported.promise);
  }

  /** Only the first call counts. A request that its tenant's limit refused is not an answer. */
  close(outcome: string): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#reported.resolve(outcome === "rate_limit_exceeded" ? undefined : this.#report(outcome));
  }

  /** The Dispatcher passes on many answers' counters in one call, which spares the Tenant. */
  async #report(outcome: string): Promise<void> {
    const { requestId, tenant, model } = this.#job;
    const summary = this.metrics.summarize();
    log("info", "answer", { request_id: requestId, tenant, model, outcome, ...summary });
    const samples = this.metrics.end(outcome);
    try {
      await chooseDispatcher(this.#env, this.#job).report(tenant, samples);
    } catch {
      await getTenant(this.#env, tenant)
        .finish("", samples)
        .catch(() => {});
    }
  }
}
