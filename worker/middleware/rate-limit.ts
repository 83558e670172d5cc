/** Enforces each tenant's limit of requests a minute, if one is set. */
import type { MiddlewareHandler } from "hono";
import { readSettings } from "../../core/config/settings.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { LruMap } from "../../core/util/lru-map.ts";
import { chooseDispatcher, getTenant } from "../../durable-objects/common/directory.ts";
import { ADAPTERS } from "../apis/registry.ts";
import { findAnyModel } from "../catalog/catalog.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { nearestRegion } from "../util/region.ts";

/**
 * While a tenant has over half of its allowance left, an isolate lets a few completions go on before
 * they are counted: at most this many, and this share of the limit, for this long after a reply.
 */
const UNAWAITED = { requests: 16, share: 1 / 16, ms: 10_000 };
const REMEMBERED_TENANTS = 1024;
const credits = new LruMap(REMEMBERED_TENANTS, () => ({ requests: 0, until: 0 }));

export const limitRate: MiddlewareHandler<AppEnv> = async (c, next) => {
  const limit = readSettings(c.env).OUTRIDER_REQUESTS_PER_MINUTE;
  // A socket that is opened with a ticket was already counted, when the ticket was issued.
  if (!limit || c.var.caller.hasTicket) return next();
  const credit = credits.of(c.var.caller.tenant);
  const isCompletion = ADAPTERS.some(({ path }) => path === c.req.path);
  const counted = isCompletion
    ? countCompletion(c, limit)
    : getTenant(c.env, c.var.caller.tenant).spend();
  if (isCompletion && credit.requests > 0 && Date.now() < credit.until) {
    credit.requests--;
    c.executionCtx.waitUntil(counted.catch(() => {}));
    return next();
  }
  const waitMs = await counted;
  if (waitMs === 0) return next();
  const seconds = Math.ceil(waitMs / 1000);
  c.set("retryAfter", seconds);
  const message = `The limit of ${limit} requests a minute is reached. Try again in ${seconds} s.`;
  throw new OutriderError("rate_limit_exceeded", message);
};

/**
 * Returns 0, or how long to wait. Completions are most of the traffic, so they are counted against a
 * Dispatcher's lease, and go to the Tenant only if no Dispatcher answers.
 */
async function countCompletion(c: AppContext, limit: number): Promise<number> {
  const { requestId, caller } = c.var;
  const credit = credits.of(caller.tenant);
  const model = await findAnyModel(c);
  const target = model && { model, region: nearestRegion(c.req.raw), affinity: requestId };
  const verdict = target
    ? await chooseDispatcher(c.env, target)
        .spend(caller.tenant)
        .catch(() => undefined)
    : undefined;
  if (!verdict) return getTenant(c.env, caller.tenant).spend();
  const isAmple = verdict.isAdmitted && verdict.requestsLeft >= limit / 2;
  credit.requests = isAmple ? Math.min(UNAWAITED.requests, Math.floor(UNAWAITED.share * limit)) : 0;
  credit.until = Date.now() + UNAWAITED.ms;
  return verdict.isAdmitted ? 0 : Math.max(1, verdict.retryAfterMs);
}
