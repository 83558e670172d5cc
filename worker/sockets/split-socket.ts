/** A socket to a split model's middle layers. While it is open, it is one concurrent request. */

import { SPLIT_PROTOCOL } from "../../core/modes/staged/split-frames.ts";
import { encodeFrame } from "../../core/protocol/codec.ts";
import { captureOutcome, type Failure } from "../../core/protocol/errors.ts";
import { sleep, systemClock } from "../../core/util/clock.ts";
import { ConcurrencySlot } from "../../durable-objects/tenant/concurrency-slot.ts";
import type { AppContext } from "../context.ts";
import { proxySocket, refuseSocket } from "./proxy.ts";

/** A device opens its next socket as it closes the last, whose slot takes a moment to come free. */
const RETRY_MS = 250;

export async function openSplitSocket(
  c: AppContext,
  connect: () => Promise<WebSocket>,
): Promise<Response> {
  const slot = new ConcurrencySlot(c.env, c.var.caller.tenant, c.var.requestId);
  const acquired = await captureOutcome(() =>
    slot.acquire(false).catch(async () => {
      await sleep(systemClock, RETRY_MS);
      await slot.acquire(false);
    }),
  );
  if ("failure" in acquired) return refuseSocket(SPLIT_PROTOCOL, encodeFailure(acquired.failure));
  const onEnd = (): Promise<void> => slot.release();
  try {
    return proxySocket(c, await connect(), { protocol: SPLIT_PROTOCOL, encodeFailure, onEnd });
  } catch (error) {
    await onEnd();
    throw error;
  }
}

function encodeFailure(failure: Failure): Uint8Array {
  return encodeFrame({ type: "error", failure });
}
