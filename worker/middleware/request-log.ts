import type { MiddlewareHandler } from "hono";
import { routePath } from "hono/route";
import { log } from "../../durable-objects/common/env.ts";
import type { AppEnv } from "../context.ts";
import { randomId } from "../util/crypto.ts";

/** Gives the request an id, and logs it. The log has the route's pattern, as the path is user input. */
export const logRequest: MiddlewareHandler<AppEnv> = async (c, next) => {
  const startedAt = Date.now();
  const requestId = randomId("req_");
  c.set("requestId", requestId);
  c.header("x-request-id", requestId);
  // Anthropic's clients look for the id under this name.
  if (c.req.header("anthropic-version")) c.header("request-id", requestId);
  c.header("x-content-type-options", "nosniff");
  await next();
  log("info", "request", {
    request_id: requestId,
    tenant: c.var.caller?.tenant,
    key_id: c.var.caller?.keyId,
    method: c.req.method,
    route: routePath(c, -1),
    status: c.res.status,
    ms: Date.now() - startedAt,
  });
};
