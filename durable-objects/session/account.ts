/** One answer's dealings with its Tenant. They are not worth an answer, so they fail open. */
import { type Cancel, every, systemClock } from "../../core/clock.ts";
import type { Job } from "../../core/edge/answer.ts";
import { Meter } from "../../core/edge/meter.ts";
import { OutriderError } from "../../core/errors.ts";
import { settingsOf } from "../../core/settings.ts";
import { tenantOf } from "../directory.ts";
import { type Env, log } from "../env.ts";
import { SLOT_MS } from "../tenant.ts";

export class Account {
  readonly meter: Meter;
  readonly #env: Env;
  readonly #job: Job;
  readonly #slot = crypto.randomUUID();
  #stopRenewing: Cancel | undefined;
  #isClosed = false;

  static async open(env: Env, job: Job): Promise<Account> {
    const account = new Account(env, job);
    const limit = settingsOf(env).OUTRIDER_CONCURRENT_REQUESTS;
    if (!limit) return account;
    if (!(await account.#hold(job.progress !== undefined))) {
      const message = `The limit of ${limit} concurrent requests is reached. Try again shortly.`;
      throw new OutriderError("rate_limit_exceeded", message);
    }
    account.#stopRenewing = every(systemClock, SLOT_MS / 3, () => void account.#hold(true));
    return account;
  }

  private constructor(env: Env, job: Job) {
    this.#env = env;
    this.#job = job;
    this.meter = new Meter(job.model, systemClock);
  }

  /** Only the first call counts. */
  async close(outcome: string): Promise<void> {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#stopRenewing?.();
    const { requestId, tenant, model } = this.#job;
    log("info", "answer", { request_id: requestId, tenant, model, outcome });
    const finished = tenantOf(this.#env, tenant).finish(this.#slot, this.meter.end(outcome));
    const settled = finished.catch(() => {});
    if (this.#stopRenewing) await settled;
  }

  #hold(hasBegun: boolean): Promise<boolean> {
    const { tenant, requestId } = this.#job;
    return tenantOf(this.#env, tenant)
      .hold(this.#slot, requestId, hasBegun)
      .catch(() => true);
  }
}
