/** OpenAI's error object. The routes that have no adapter use it too. */
import { z } from "zod";
import { type ErrorCode, type Failure, STATUS_BY_CODE } from "../../../core/protocol/errors.ts";

export const errorBody = z.object({
  error: z.object({
    message: z.string(),
    type: z.string(),
    param: z.string().nullable(),
    code: z.enum(Object.keys(STATUS_BY_CODE) as ErrorCode[]),
  }),
});

const TYPE_BY_STATUS: Record<number, string> = {
  401: "authentication_error",
  403: "permission_error",
  429: "rate_limit_error",
  500: "server_error",
  503: "server_error",
};

export function renderError({ code, message, param }: Failure): z.infer<typeof errorBody> {
  const type = TYPE_BY_STATUS[STATUS_BY_CODE[code]] ?? "invalid_request_error";
  return { error: { message, type, param: param ?? null, code } };
}
