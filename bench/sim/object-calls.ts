/**
 * The most calls that one answer outside a session makes to its Dispatcher, with both tenant limits
 * on. `test/durable-objects/calls.test.ts` counts them in workerd, and fails if they differ.
 */
import { WINDOW_TOKENS } from "../../core/protocol/frames.ts";

export const DISPATCHER_CALLS = { spend: 1, open: 1, dispose: 1, report: 1 };
/** The reader also acknowledges once for this many tokens. */
export const TOKENS_PER_ACK = WINDOW_TOKENS / 4;

export function countDispatcherCalls(tokens: number): number {
  const { spend, open, dispose, report } = DISPATCHER_CALLS;
  return spend + open + dispose + report + Math.floor(tokens / TOKENS_PER_ACK);
}
