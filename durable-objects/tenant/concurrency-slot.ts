/** A request's place within its tenant's concurrency limit. If the Tenant fails, the request runs. */

import { readSettings } from "../../core/config/settings.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { type Cancel, every, systemClock } from "../../core/util/clock.ts";
import type { Samples } from "../../core/util/metrics.ts";
import { getTenant } from "../common/directory.ts";
import type { Env } from "../common/env.ts";
import { SLOT_MS } from "./tenant.ts";

export class ConcurrencySlot {
  readonly #env: Env;
  readonly #tenant: string;
  readonly #requestId: string;
  readonly #id = crypto.randomUUID();
  #stopRenewing: Cancel | undefined;

  constructor(env: Env, tenant: string, requestId: string) {
    this.#env = env;
    this.#tenant = tenant;
    this.#requestId = requestId;
  }

  /** Throws if the tenant is at its limit, unless the work has begun already. */
  async acquire(hasBegun: boolean): Promise<void> {
    const limit = readSettings(this.#env).OUTRIDER_CONCURRENT_REQUESTS;
    if (!limit) return;
    if (!(await this.#hold(hasBegun))) {
      const message = `The limit of ${limit} concurrent requests is reached. Try again shortly.`;
      throw new OutriderError("rate_limit_exceeded", message);
    }
    this.#stopRenewing = every(systemClock, SLOT_MS / 3, () => void this.#hold(true));
  }

  get wasHeld(): boolean {
    return this.#stopRenewing !== undefined;
  }

  /** Frees the slot, and adds `samples` to the tenant's counters. */
  async release(samples?: Samples): Promise<void> {
    if (!this.#stopRenewing && !samples) return;
    this.#stopRenewing?.();
    const finished = getTenant(this.#env, this.#tenant).finish(this.#id, samples ?? {});
    await finished.catch(() => {});
  }

  #hold(hasBegun: boolean): Promise<boolean> {
    return getTenant(this.#env, this.#tenant)
      .hold(this.#id, this.#requestId, hasBegun)
      .catch(() => true);
  }
}
