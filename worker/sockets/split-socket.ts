/** A socket to a split model's middle layers. While it is open, it is one concurrent request. */

import { readSettings } from "../../core/config/settings.ts";
import { SPLIT_PROTOCOL } from "../../core/modes/staged/split-frames.ts";
import { encodeFrame } from "../../core/protocol/codec.ts";
import type { Failure } from "../../core/protocol/errors.ts";
import { sleep, systemClock } from "../../core/util/clock.ts";
import { createLease, describeConcurrencyRefusal } from "../../durable-objects/tenant/leases.ts";
import type { AppContext } from "../context.ts";
import { proxySocket, refuseSocket } from "./proxy.ts";

/** A device opens its next socket as it closes the last, whose slot takes a moment to come free. */
const RETRY_MS = 250;

export async function openSplitSocket(
  c: AppContext,
  connect: () => Promise<WebSocket>,
): Promise<Response> {
  const onEnd =
    (await acquireSlot(c)) ?? (await sleep(systemClock, RETRY_MS).then(() => acquireSlot(c)));
  if (!onEnd) return refuseSocket(SPLIT_PROTOCOL, encodeFailure(describeConcurrencyRefusal(c.env)));
  try {
    return proxySocket(c, await connect(), { protocol: SPLIT_PROTOCOL, encodeFailure, onEnd });
  } catch (error) {
    await onEnd();
    throw error;
  }
}

/** Returns a function that frees the slot, or nothing if the tenant is at its limit. */
async function acquireSlot(c: AppContext): Promise<(() => Promise<void>) | undefined> {
  if (!readSettings(c.env).OUTRIDER_CONCURRENT_REQUESTS) return () => Promise.resolve();
  const { requestId, caller } = c.var;
  const lease = createLease(c.env, caller.tenant, requestId);
  if (!(await lease.acquire(requestId, false))) return undefined;
  return async () => {
    await lease.release(requestId);
    await lease.flush();
  };
}

function encodeFailure(failure: Failure): Uint8Array {
  return encodeFrame({ type: "error", failure });
}
