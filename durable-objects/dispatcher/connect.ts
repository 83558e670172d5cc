import { HttpLink, type HttpLinkOptions } from "../../core/link/http-link.ts";
import { RequestGate } from "../../core/link/request-gate.ts";
import { BRIDGE_TARGET_HEADER, type Connect } from "../../core/link/transport.ts";
import { backendHeaders, networkFetch } from "../common/backend-fetch.ts";
import type { Env } from "../common/env.ts";
import { WebSocketLink } from "./websocket-link.ts";

/** How one object makes its links. A URL's scheme chooses the transport. */
export function connector(env: Env): Connect {
  const options: HttpLinkOptions = {
    fetch: (url, init) => networkFetch(env, url, init),
    gate: new RequestGate(),
    headers: backendHeaders(env),
  };
  const bridged: HttpLinkOptions = {
    ...options,
    fetch: (url, init) =>
      env.DEV_HTTP2!.fetch(url, {
        ...init,
        headers: { ...init.headers, [BRIDGE_TARGET_HEADER]: url },
      }),
  };
  return (url, listener) =>
    url.startsWith("ws")
      ? new WebSocketLink(url, listener, options)
      : new HttpLink(url, listener, env.DEV_HTTP2 ? bridged : options);
}
