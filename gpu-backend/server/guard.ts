/** Who may use a backend. */
import { createHash, timingSafeEqual } from "node:crypto";
import { LINK_VERSION_HEADER } from "../../core/link/transport.ts";
import { LINK_VERSION } from "../../core/protocol/frames.ts";
import { isLoopback } from "../../core/util/loopback.ts";
import type { Request } from "./listen.ts";

export type Refusal = [status: number, message: string];

export function checkAccess({ headers }: Request, token: string | undefined): Refusal | undefined {
  if (token) {
    const isRight = timingSafeEqual(sha256(headers.authorization ?? ""), sha256(`Bearer ${token}`));
    return isRight ? undefined : [401, "The link's token does not match OUTRIDER_BACKEND_TOKEN."];
  }
  // Without a token only loopback is served, and a web page must not reach it through a browser.
  const host = URL.parse(`http://${headers[":authority"] ?? headers.host}`)?.hostname ?? "";
  if (headers.origin === undefined && isLoopback(host)) return undefined;
  return [403, "This backend has no OUTRIDER_BACKEND_TOKEN, so it serves local programs only."];
}

export function checkVersion({ headers }: Request): Refusal | undefined {
  if (headers[LINK_VERSION_HEADER] === String(LINK_VERSION)) return undefined;
  return [400, `This backend speaks link version ${LINK_VERSION}: send ${LINK_VERSION_HEADER}.`];
}

function sha256(text: string): Buffer {
  return createHash("sha256").update(text).digest();
}
