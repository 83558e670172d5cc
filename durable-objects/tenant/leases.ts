/** Leases on tenants' limits, for a Dispatcher or for one socket. */

import { readSettings } from "../../core/config/settings.ts";
import { errorMessage, type Failure } from "../../core/protocol/errors.ts";
import { TenantLease } from "../../core/tenant/tenant-lease.ts";
import { TenantLedger } from "../../core/tenant/tenant-ledger.ts";
import { systemClock } from "../../core/util/clock.ts";
import { getTenant, isMissingMethod } from "../common/directory.ts";
import { type Env, log } from "../common/env.ts";

const SWEEP_MS = 10_000;

/** A later lease with the same `holder` replaces this one, as after an object's restart. */
export function createLease(env: Env, tenant: string, holder: string): TenantLease {
  return new TenantLease({
    clock: systemClock,
    sync: (request, usage) =>
      getTenant(env, tenant)
        .sync(holder, request, usage)
        .catch(async (error) => {
          if (!isMissingMethod(error)) throw error;
          // A Tenant of release 0.1 takes usage but lends nothing. Until the deploy reaches it, requests run.
          if (usage) await getTenant(env, tenant).finish("", usage.samples);
          return new TenantLedger(systemClock).sync(holder, request, {});
        }),
    createId: () => crypto.randomUUID(),
    onFailure: (error) =>
      log("warn", "tenant_unreachable", { tenant, problem: errorMessage(error) }),
  });
}

export function describeConcurrencyRefusal(env: Env): Failure {
  const limit = readSettings(env).OUTRIDER_CONCURRENT_REQUESTS;
  const message = `The limit of ${limit} concurrent requests is reached. Try again shortly.`;
  return { code: "rate_limit_exceeded", message };
}

/** A Dispatcher's leases, by tenant. */
export class TenantLeases {
  readonly #env: Env;
  readonly #holder: string;
  readonly #leases = new Map<string, TenantLease>();
  #sweptAt = 0;

  constructor(env: Env, holder: string) {
    this.#env = env;
    this.#holder = holder;
  }

  get(tenant: string): TenantLease {
    this.#sweep();
    const lease = this.#leases.get(tenant) ?? createLease(this.#env, tenant, this.#holder);
    this.#leases.set(tenant, lease);
    return lease;
  }

  /** Sends the Tenant any usage that it does not have yet. */
  async flushUsage(tenant: string): Promise<void> {
    const lease = this.#leases.get(tenant);
    if (lease?.hasUsage) await lease.flush();
  }

  #sweep(): void {
    if (Date.now() - this.#sweptAt < SWEEP_MS) return;
    this.#sweptAt = Date.now();
    for (const [tenant, lease] of this.#leases) if (lease.isIdle) this.#leases.delete(tenant);
  }
}
