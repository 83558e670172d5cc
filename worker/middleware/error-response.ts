import { STATUS_BY_CODE } from "../../core/protocol/errors.ts";
import { renderError } from "../apis/openai/errors.ts";
import { ADAPTERS } from "../apis/registry.ts";
import type { AppContext } from "../context.ts";
import { reportFailure } from "../util/failure.ts";

/**
 * Turns any error into an HTTP response. The body has the format of the API that was called, even if
 * middleware refused the request first. All other paths use OpenAI's format.
 */
export function errorResponse(error: unknown, c: AppContext): Response {
  const failure = reportFailure(error, c.var.requestId);
  const status = STATUS_BY_CODE[failure.code];
  if (status === 401) c.header("www-authenticate", "Bearer");
  // The `openai` package retries a 409 by default, which would add a turn that the caller does not
  // expect to the session.
  if (status === 409) c.header("x-should-retry", "false");
  if (status === 429 || status === 503) c.header("retry-after", String(c.get("retryAfter") ?? 1));
  const adapter = ADAPTERS.find(({ path }) => `${c.req.path}/`.startsWith(`${path}/`));
  return c.json(adapter ? adapter.renderError(failure) : renderError(failure), status);
}
