/** Chat messages, reduced to a role and plain text. */
import { z } from "zod";
import type { Message } from "../../../core/protocol/generation.ts";
import { list, optional, supportedEnum, text, unsupported } from "../../schema/fields.ts";
import { content } from "../openai/content.ts";

const MAX_MESSAGES = 4096;

/** Clients send assistant messages back as they received them, so unknown and empty fields pass. */
export const message = z
  .object({
    role: supportedEnum(["system", "developer", "user", "assistant"], ["tool", "function"]),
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
