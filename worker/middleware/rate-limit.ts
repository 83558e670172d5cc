import type { MiddlewareHandler } from "hono";
import { readSettings } from "../../core/config/settings.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { getTenant } from "../../durable-objects/common/directory.ts";
import type { AppEnv } from "../context.ts";

/** Enforces each tenant's limit of requests a minute, if one is set. */
export const limitRate: MiddlewareHandler<AppEnv> = async (c, next) => {
  const limit = readSettings(c.env).OUTRIDER_REQUESTS_PER_MINUTE;
  // A socket that is opened with a ticket was already counted, when the ticket was issued.
  const isCounted = limit && !c.var.caller.hasTicket;
  const waitMs = isCounted ? await getTenant(c.env, c.var.caller.tenant).spend() : 0;
  if (waitMs === 0) return next();
  const seconds = Math.ceil(waitMs / 1000);
  c.header("retry-after", String(seconds));
  const message = `The limit of ${limit} requests a minute is reached. Try again in ${seconds} s.`;
  throw new OutriderError("rate_limit_exceeded", message);
};
