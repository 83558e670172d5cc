/** The one place where an error becomes OpenAI's error object. */
import { errorMessage, OutriderError, STATUS_BY_CODE, toFailure } from "../core/protocol/errors.ts";
import { log } from "../durable-objects/common/env.ts";
import type { AppContext } from "./context.ts";
import type { ErrorBody } from "./schema/responses.ts";

const TYPE_BY_STATUS: Record<number, string> = {
  401: "authentication_error",
  403: "permission_error",
  429: "rate_limit_error",
  500: "server_error",
  503: "server_error",
};

export function errorBody(error: unknown, requestId: string): ErrorBody {
  const transient = describeTransient(error);
  const { code, message, param = null } = toFailure(transient ?? error);
  if (transient || code === "internal_error") {
    log("error", "request_failed", { request_id: requestId, problem: errorMessage(error) });
  }
  const type = TYPE_BY_STATUS[STATUS_BY_CODE[code]] ?? "invalid_request_error";
  return { error: { message, type, param, code } };
}

export function errorResponse(error: unknown, c: AppContext): Response {
  const body = errorBody(error, c.var.requestId);
  const status = STATUS_BY_CODE[body.error.code];
  if (status === 401) c.header("www-authenticate", "Bearer");
  // The `openai` package would retry a 409, and so add a turn that its caller has not seen coming.
  if (status === 409) c.header("x-should-retry", "false");
  if ((status === 429 || status === 503) && !c.res.headers.has("retry-after")) {
    c.header("retry-after", "1");
  }
  return c.json(body, status);
}

/** The runtime marks the errors of an object that is overloaded, or restarting. */
function describeTransient(error: unknown): OutriderError | undefined {
  const { overloaded, retryable } = Object(error);
  if (overloaded) return new OutriderError("overloaded", "The edge is busy. Try again shortly.");
  if (!retryable) return undefined;
  return new OutriderError("sequence_lost", "The edge is restarting. Try again shortly.");
}
