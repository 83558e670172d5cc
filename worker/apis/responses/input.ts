/** The Responses API's input items, and the chat messages that they stand for. */
import { z } from "zod";
import type { Message } from "../../../core/protocol/chat.ts";
import { isObject, list, optional, supportedTypes, text } from "../../schema/fields.ts";
import { dropBillingLine, MAX_PARTS } from "../common/prompt.ts";
import { textPart } from "../common/text-part.ts";
import { qualifyName, wrapCustomInput } from "./tools.ts";

const part = textPart(
  ["input_text", "output_text", "text", "refusal", "reasoning_text", "summary_text"],
  ["input_image", "input_file", "input_audio"],
);

const content = z
  .union([text, list(part, 0, MAX_PARTS)], "expected text or a list of parts")
  .transform((parts) => [parts].flat().join("\n"));

const callFields = { call_id: text, name: text, namespace: optional(text) };

const typedItem = z.discriminatedUnion("type", [
  z.object({
    type: z.literal("message"),
    role: z.enum(["system", "developer", "user", "assistant"]),
    content,
  }),
  z.object({
    type: z.literal("reasoning"),
    content: optional(content),
    summary: optional(content),
  }),
  z.object({ type: z.literal("function_call"), ...callFields, arguments: text }),
  z.object({ type: z.literal("custom_tool_call"), ...callFields, input: text }),
  z.object({
    type: z.enum(["function_call_output", "custom_tool_call_output"]),
    call_id: text,
    output: content,
  }),
  z.object({ type: z.literal("item_reference"), id: text.max(256) }),
]);

/** The items of built-in tools, and of OpenAI's own compaction. */
const OTHER_ITEMS =
  /^(?!function_call|custom_tool_call)(\w+_(call|output)|mcp_\w+|compaction\w*|program|additional_tools)$/;

/** Messages and references may leave their type out. */
export const inputItem = z.preprocess(
  (value) =>
    isObject(value) && !value.type
      ? { ...value, type: value.id && !value.role ? "item_reference" : "message" }
      : value,
  supportedTypes(typedItem, OTHER_ITEMS),
);

export type InputItem = z.infer<typeof inputItem>;
export type ResolvedItem = Exclude<InputItem, { type: "item_reference" }>;

/** One answer is several items in a row, which become one assistant's message again. */
export function toMessages(items: ResolvedItem[]): Message[] {
  const messages: Message[] = [];
  const openAnswer = (): Message => {
    if (messages.at(-1)?.role !== "assistant") messages.push({ role: "assistant", content: "" });
    return messages.at(-1)!;
  };
  for (const item of items) {
    switch (item.type) {
      case "message":
        if (item.role === "assistant") openAnswer().content += item.content;
        else if (item.role === "user") messages.push({ role: "user", content: item.content });
        else messages.push({ role: "system", content: dropBillingLine(item.content) });
        break;
      case "reasoning": {
        const reasoning = item.content || item.summary;
        if (reasoning) openAnswer().reasoning = (openAnswer().reasoning ?? "") + reasoning;
        break;
      }
      case "function_call":
      case "custom_tool_call": {
        const json = item.type === "function_call" ? item.arguments : wrapCustomInput(item.input);
        const answer = openAnswer();
        answer.toolCalls ??= [];
        answer.toolCalls.push({
          id: item.call_id,
          name: qualifyName(item),
          arguments: json || "{}",
        });
        break;
      }
      default:
        messages.push({ role: "tool", content: item.output, toolCallId: item.call_id });
    }
  }
  return messages;
}
