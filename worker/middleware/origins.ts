/** Which web pages may call the API. */
import type { MiddlewareHandler } from "hono";
import { cors } from "hono/cors";
import { readSettings } from "../../core/config/settings.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { isLoopback } from "../../core/util/loopback.ts";
import type { AppEnv } from "../context.ts";
import { isKeyless } from "./authenticate.ts";

/** Applies CORS for the origins in OUTRIDER_CORS_ORIGINS. */
export const allowOrigins: MiddlewareHandler<AppEnv> = (c, next) => {
  const origins = readSettings(c.env).OUTRIDER_CORS_ORIGINS;
  if (origins.length === 0) return next();
  return cors({
    origin: origins.includes("*") ? "*" : origins,
    allowMethods: ["GET", "POST", "DELETE"],
    exposeHeaders: [
      "x-request-id",
      "request-id",
      "x-outrider-notice",
      "x-should-retry",
      "retry-after",
    ],
    maxAge: 600,
  })(c, next);
};

/**
 * On a server with no keys, refuses a foreign Origin or Host. Otherwise any page in the developer's
 * browser could call the API, cross-origin or by DNS rebinding. A wildcard in the CORS list does not
 * turn this check off.
 */
export const guardKeyless: MiddlewareHandler<AppEnv> = async (c, next) => {
  if (!isKeyless(c.env)) return next();
  const host = URL.parse(`http://${c.req.header("host")}`);
  if (!host || !isLoopback(host.hostname)) throw refusal("Host", "set OUTRIDER_API_KEYS");

  const origin = c.req.header("origin");
  if (origin === undefined) return next();
  const page = URL.parse(origin);
  const isOwn = page !== null && isLoopback(page.hostname) && page.port === host.port;
  if (isOwn || readSettings(c.env).OUTRIDER_CORS_ORIGINS.includes(origin)) return next();
  throw refusal("Origin", "name it in OUTRIDER_CORS_ORIGINS");
};

function refusal(header: string, remedy: string): OutriderError {
  const message = `Without keys, a foreign ${header} is refused. To allow it, ${remedy}.`;
  return new OutriderError("forbidden", message);
}
