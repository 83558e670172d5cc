import type { MiddlewareHandler } from "hono";
import type { AppEnv } from "../context.ts";
import { MAX_BODY_BYTES } from "../util/json-body.ts";

const MAX_DISCARDED_BYTES = 16 * MAX_BODY_BYTES;
const MAX_KEYLESS_DISCARDED_BYTES = 2 ** 16;

/**
 * Reads and drops the rest of a refused request's body. Otherwise the connection would close while
 * the client is still sending, and it would see a broken pipe instead of the error. For a caller with
 * no valid key, only a small body is read.
 */
export const discardUnread: MiddlewareHandler<AppEnv> = async (c, next) => {
  await next();
  // A route that starts to read a body stops early only if that is too large.
  if (c.res.ok || (c.req.raw.bodyUsed && c.res.status !== 413)) return;
  const limit = c.var.caller ? MAX_DISCARDED_BYTES : MAX_KEYLESS_DISCARDED_BYTES;
  if (Number(c.req.header("content-length")) > limit) return;
  let size = 0;
  try {
    for await (const chunk of c.req.raw.body ?? []) {
      size += chunk.length;
      if (size > limit) return;
    }
  } catch {
    // The client has left.
  }
};
