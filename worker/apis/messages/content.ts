/** Anthropic's messages and content blocks, and the chat messages that they stand for. */
import { z } from "zod";
import type { Message } from "../../../core/protocol/chat.ts";
import { flag, jsonObject, list, optional, supportedTypes, text } from "../../schema/fields.ts";
import { dropBillingLine, MAX_MESSAGES, MAX_PARTS } from "../common/prompt.ts";

/** Media, and the blocks of the tools that Anthropic runs itself. */
const OTHER_BLOCKS =
  /^(image|document|search_result|tool_reference|browser_state|container_upload|compaction|\w+_tool_(use|result))$/;

const textBlock = z.object({ type: z.literal("text"), text });

export const plainText = z
  .union(
    [text, list(supportedTypes(textBlock, OTHER_BLOCKS), 0, MAX_PARTS)],
    "expected text or a list of text blocks",
  )
  .transform((one) => (typeof one === "string" ? one : one.map((part) => part.text).join("\n")));

const block = supportedTypes(
  z.discriminatedUnion("type", [
    textBlock,
    z.object({ type: z.literal("thinking"), thinking: text }),
    z.object({ type: z.literal("redacted_thinking") }),
    z.object({ type: z.literal("tool_use"), id: text, name: text, input: jsonObject }),
    z.object({
      type: z.literal("tool_result"),
      tool_use_id: text,
      content: optional(plainText),
      is_error: flag(false),
    }),
  ]),
  OTHER_BLOCKS,
);

type Block = z.infer<typeof block>;

const message = z
  .object({
    role: z.enum(["user", "assistant", "system"]),
    content: z.union([text, list(block, 0, MAX_PARTS)], "expected text or a list of blocks"),
  })
  .refine(
    ({ role, content }) =>
      typeof content === "string" ||
      content.every(({ type }) => type !== (role === "assistant" ? "tool_result" : "tool_use")),
    { path: ["content"], error: "only an assistant has tool_use, and only a user tool_result" },
  );

export const messages = list(message, 1, MAX_MESSAGES);

export function toMessages({ role, content }: z.infer<typeof message>): Message[] {
  const blocks: Block[] = typeof content === "string" ? [{ type: "text", text: content }] : content;
  const texts = blocks.flatMap((one) => (one.type === "text" ? one.text : []));
  if (role === "assistant") return [toAnswer(texts.join(""), blocks)];
  if (role === "system") return [{ role, content: dropBillingLine(texts.join("\n")) }];

  // Results must follow their calls directly, so they come before the user's own text.
  const results = blocks.flatMap((one): Message[] => {
    if (one.type !== "tool_result") return [];
    const content = (one.is_error ? "Error: " : "") + (one.content ?? "");
    return [{ role: "tool", content, toolCallId: one.tool_use_id }];
  });
  const isOnlyResults = results.length > 0 && texts.length === 0;
  return isOnlyResults ? results : [...results, { role, content: texts.join("\n") }];
}

function toAnswer(content: string, blocks: Block[]): Message {
  const reasoning = blocks.map((one) => (one.type === "thinking" ? one.thinking : "")).join("");
  const toolCalls = blocks
    .filter((one) => one.type === "tool_use")
    .map(({ id, name, input }) => ({ id, name, arguments: JSON.stringify(input) }));
  return {
    role: "assistant",
    content,
    reasoning: reasoning || undefined,
    toolCalls: toolCalls.length > 0 ? toolCalls : undefined,
  };
}
