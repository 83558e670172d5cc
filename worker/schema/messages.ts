/** Chat messages, reduced to a role and plain text. */
import { z } from "zod";
import type { Message } from "../../core/protocol/generation.ts";
import { list, optional, text, unsupported } from "./fields.ts";

export const MAX_MESSAGES = 4096;
const MAX_PARTS = 256;

/** One of `supported`. The values that OpenAI defines besides are refused as unsupported. */
function choice<const T extends string>(supported: T[], others: string[]): z.ZodType<T> {
  const refuseOthers = (value: unknown, context: z.RefinementCtx): unknown => {
    if (others.includes(value as string)) {
      context.issues.push({ code: "custom", input: value, params: { unsupported: `"${value}"` } });
    }
    return value;
  };
  return z.preprocess(refuseOthers, z.enum(supported));
}

const part = z
  .object({
    type: choice(["text", "refusal"], ["image_url", "input_audio", "file", "video_url"]),
    text: optional(text),
    refusal: optional(text),
  })
  .refine((one) => one[one.type] !== undefined, { path: ["text"] })
  .transform((one) => one[one.type]!);

export const content = z.union(
  [text, list(part, 0, MAX_PARTS)],
  "expected text or a list of parts",
);

/** Clients send an answer back as they got it, so fields that say nothing are let through. */
const message = z
  .object({
    role: choice(["system", "developer", "user", "assistant"], ["tool", "function"]),
    content: optional(content),
    name: optional(text.max(256)),
    refusal: optional(text),
    tool_calls: unsupported([]),
    function_call: unsupported(),
    audio: unsupported(),
  })
  .refine((one) => one.content !== undefined || one.role === "assistant", {
    path: ["content"],
    error: "expected text or a list of parts",
  })
  .transform(
    ({ role, content, name, refusal }): Message => ({
      role: role === "developer" ? "system" : role,
      content: [content ?? refusal ?? ""].flat().join("\n"),
      name,
    }),
  );

export const messages = list(message, 1, MAX_MESSAGES);
