/** Chat messages, to and from the form that they have on the link. */
import { z } from "zod";
import { MAX_TOOLS, type Message, type ToolCall } from "../../../core/protocol/chat.ts";
import {
  flag,
  isObject,
  list,
  optional,
  supportedEnum,
  text,
  unsupported,
} from "../../schema/fields.ts";
import { dropBillingLine, MAX_MESSAGES } from "../common/prompt.ts";
import { content } from "../openai/content.ts";

/** Ollama's clients send a call's arguments as an object, and some leave out empty ones. */
const callArguments = z.preprocess(
  (value) => (isObject(value) ? JSON.stringify(value) : value || "{}"),
  text,
);

const sentCall = z
  .object({
    id: optional(text),
    type: optional(supportedEnum(["function"], ["custom"])),
    function: z.object({ name: text, arguments: callArguments.default("{}") }),
  })
  .transform(({ id = "", function: called }): ToolCall => ({ id, ...called }));

/** Clients send assistant messages back as they received them, so unknown and empty fields pass. */
export const message = z
  .object({
    role: supportedEnum(["system", "developer", "user", "assistant", "tool"], ["function"]),
    content: optional(content),
    name: optional(text.max(256)),
    refusal: optional(text),
    reasoning_content: optional(text),
    reasoning: optional(text.describe("The same as reasoning_content.")).catch(undefined),
    tool_calls: optional(list(sentCall, 0, MAX_TOOLS)),
    tool_call_id: optional(text),
    prefix: flag(false).describe("On the last message, the same as continue_final_message."),
    function_call: unsupported(),
    audio: unsupported(),
  })
  .refine((one) => one.content !== undefined || one.role === "assistant" || one.role === "tool", {
    path: ["content"],
    error: "expected text or a list of parts",
  })
  .refine((one) => one.role === "assistant" || !one.tool_calls?.length, {
    path: ["tool_calls"],
    error: "only an assistant's message has calls",
  });

export const messages = list(message, 1, MAX_MESSAGES);

export function toMessage(sent: z.infer<typeof message>): Message {
  const { role, name } = sent;
  const content = [sent.content ?? sent.refusal ?? ""].flat().join("\n");
  if (role === "user") return { role, content, name };
  if (role === "tool") return { role, content, name, toolCallId: sent.tool_call_id };
  if (role !== "assistant") return { role: "system", content: dropBillingLine(content), name };
  const reasoning = sent.reasoning_content || sent.reasoning || undefined;
  const toolCalls = sent.tool_calls?.length ? sent.tool_calls : undefined;
  return { role, content, name, reasoning, toolCalls };
}

export const toolCall = z.object({
  id: z.string(),
  type: z.literal("function"),
  function: z.object({
    name: z.string(),
    arguments: z.string().describe("JSON, as the model wrote it."),
  }),
});

/** A message of a session's transcript. */
export const storedMessage = z.object({
  role: z.string(),
  content: z.string(),
  name: z.string().optional(),
  reasoning_content: z.string().optional(),
  tool_calls: z.array(toolCall).optional(),
  tool_call_id: z.string().optional(),
});

export function renderMessage(stored: Message): z.infer<typeof storedMessage> {
  const { role, content, name, reasoning, toolCalls, toolCallId } = stored;
  return {
    role,
    content,
    name,
    reasoning_content: reasoning,
    tool_calls: toolCalls?.map(({ id, ...called }) => ({ id, type: "function", function: called })),
    tool_call_id: toolCallId,
  };
}
