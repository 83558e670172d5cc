/** Requests to a backend: those of a link, and those for its files and its split mode. */

import { readSettings } from "../../core/config/settings.ts";
import { LINK_VERSION_HEADER } from "../../core/link/transport.ts";
import { LINK_VERSION } from "../../core/protocol/frames.ts";
import type { Env } from "./env.ts";

export function backendHeaders(env: Env): Record<string, string> {
  const token = readSettings(env).OUTRIDER_BACKEND_TOKEN;
  return {
    [LINK_VERSION_HEADER]: String(LINK_VERSION),
    ...(token ? { authorization: `Bearer ${token}` } : {}),
  };
}

/** Fetches from the backends' private network if one is bound, and otherwise from the Internet. */
export function networkFetch(env: Env, url: string, init: RequestInit): Promise<Response> {
  return env.BACKEND_NETWORK ? env.BACKEND_NETWORK.fetch(url, init) : fetch(url, init);
}

/** A redirect is not followed, because the token would go with it. */
export function backendFetch(env: Env, url: string, headers = {}): Promise<Response> {
  const init = { headers: { ...backendHeaders(env), ...headers }, redirect: "manual" };
  return networkFetch(env, url.replace(/^ws/, "http"), init);
}
