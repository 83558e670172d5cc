/**
 * Detects backend URLs that work on one machine, but fail or are unsafe on Cloudflare. They are reported
 * and still tried, since the worker cannot tell `wrangler dev` on a private network from a deployment.
 */

import { readSettings } from "../../core/config/settings.ts";
import { isLoopback } from "../../core/util/loopback.ts";
import { type Env, log } from "../../durable-objects/common/env.ts";

const reported = new Set<string>();

/** Describes what is wrong with a URL, without naming the backend, so that callers may see it. */
export function findUrlProblem(env: Env, url: string): string | undefined {
  const { hostname, protocol } = new URL(url);
  if (env.DEV || env.BACKEND_NETWORK || isLoopback(hostname)) return undefined;
  if (/^(\[.*\]|[\d.]+)$/.test(hostname))
    return "A backend's URL has an IP address, which a deployed Worker cannot fetch: give it a host name.";
  if (hostname.endsWith(".trycloudflare.com"))
    return "A backend's URL is a Quick Tunnel's, which changes at each start: use a named tunnel.";
  if (readSettings(env).OUTRIDER_BACKEND_TOKEN && ["http:", "ws:"].includes(protocol))
    return "A backend's URL would carry the token and prompts unencrypted: use wss or https.";
  return undefined;
}

/** Logs each backend's problem once in an isolate. */
export function reportUrlProblem(env: Env, url: string): void {
  const problem = findUrlProblem(env, url);
  if (!problem || reported.has(url)) return;
  reported.add(url);
  log("error", "backend_url_unfit", { backend: new URL(url).host, problem });
}
