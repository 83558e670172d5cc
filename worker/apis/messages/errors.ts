/** Anthropic's error object, which is also the last event of a failed stream. */
import { z } from "zod";
import { type Failure, STATUS_BY_CODE } from "../../../core/protocol/errors.ts";
import { renameParam } from "../common/errors.ts";

export const errorBody = z.object({
  type: z.literal("error"),
  error: z.object({ type: z.string(), message: z.string() }),
});

const TYPE_BY_STATUS: Record<number, string> = {
  401: "authentication_error",
  403: "permission_error",
  404: "not_found_error",
  413: "request_too_large",
  429: "rate_limit_error",
  500: "api_error",
  503: "overloaded_error",
};

const PARAM_NAMES = new Map([
  ["response_format", "output_config.format"],
  ["reasoning_effort", "thinking"],
  ["continue_final_message", "messages"],
]);

export function renderError(failure: Failure): z.infer<typeof errorBody> {
  const { code, message } = renameParam(failure, PARAM_NAMES);
  const type = TYPE_BY_STATUS[STATUS_BY_CODE[code]] ?? "invalid_request_error";
  return { type: "error", error: { type, message } };
}
