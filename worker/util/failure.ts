import {
  errorMessage,
  type Failure,
  OutriderError,
  toFailure,
} from "../../core/protocol/errors.ts";
import { log } from "../../durable-objects/common/env.ts";

/**
 * Converts whatever a request threw into the failure that its client is told. If the server is at
 * fault, the real cause is logged, since the client does not see it.
 */
export function reportFailure(error: unknown, requestId: string): Failure {
  const transient = describeTransient(error);
  const failure = toFailure(transient ?? error);
  if (transient || failure.code === "internal_error") {
    log("error", "request_failed", { request_id: requestId, problem: errorMessage(error) });
  }
  return failure;
}

/** The runtime sets these properties on the errors of an overloaded or restarting Durable Object. */
function describeTransient(error: unknown): OutriderError | undefined {
  const { overloaded, retryable } = Object(error);
  if (overloaded) return new OutriderError("overloaded", "The edge is busy. Try again shortly.");
  if (!retryable) return undefined;
  return new OutriderError("sequence_lost", "The edge is restarting. Try again shortly.");
}
