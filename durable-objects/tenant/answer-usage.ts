/** One answer's counters and log line. Its reader keeps them, since it alone sees the whole answer. */

import { waitUntil } from "cloudflare:workers";
import type { Job } from "../../core/dispatch/answer.ts";
import { RequestMetrics } from "../../core/dispatch/request-metrics.ts";
import { systemClock } from "../../core/util/clock.ts";
import { add, type Samples } from "../../core/util/metrics.ts";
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

  /**
   * Only the first call counts. A request that its tenant's limit refused is not an answer.
   * `repeats` is how many more jobs were refused as this one was, without reaching a Dispatcher.
   */
  close(outcome: string, repeats: Promise<number>): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    const isAnswer = outcome !== "rate_limit_exceeded";
    this.#reported.resolve(isAnswer ? this.#report(outcome, repeats) : undefined);
  }

  async #report(outcome: string, repeats: Promise<number>): Promise<void> {
    const { requestId, tenant, model } = this.#job;
    const summary = this.metrics.summarize();
    log("info", "answer", { request_id: requestId, tenant, model, outcome, ...summary });
    await this.#send(this.metrics.end(outcome));
    const count = await repeats;
    if (count === 0) return;
    const samples: Samples = {};
    add(samples, "answers_total", { model, outcome }, count);
    await this.#send(samples);
  }

  /** The Dispatcher passes on many answers' counters in one call, which spares the Tenant. */
  async #send(samples: Samples): Promise<void> {
    const { tenant } = this.#job;
    try {
      await chooseDispatcher(this.#env, this.#job).report(tenant, samples);
    } catch {
      await getTenant(this.#env, tenant)
        .finish("", samples)
        .catch(() => {});
    }
  }
}
