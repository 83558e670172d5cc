/**
 * A conversation, its tools and the form of its answer, as they cross a link. JSON that a user
 * wrote travels as text, because frames rename keys and would lose the form of numbers.
 */
import { z } from "zod";

export const MAX_TOOLS = 512;
export const MAX_TOOL_NAME_LENGTH = 128;
/** The longest schema, in characters of JSON, that an answer or a call may be constrained to. */
export const MAX_SCHEMA_LENGTH = 64 * 2 ** 10;

const toolName = z.string().min(1).max(MAX_TOOL_NAME_LENGTH);

const toolCall = z.object({
  id: z.string(),
  name: z.string(),
  /** JSON text. It may be incomplete, if the call was cut off. */
  arguments: z.string(),
});

export const message = z.object({
  role: z.enum(["system", "user", "assistant", "tool"]),
  /** Empty for an assistant's message that has only calls. */
  content: z.string(),
  name: z.string().optional(),
  /** Only for an assistant. */
  reasoning: z.string().optional(),
  toolCalls: z.array(toolCall).optional(),
  /** For a tool's result: the call that it answers. */
  toolCallId: z.string().optional(),
});

export const tool = z.object({
  name: toolName,
  description: z.string().optional(),
  /** A JSON schema, as JSON text. */
  parameters: z.string().optional(),
  /** Calls are constrained to the schema even when the model is free not to call. */
  strict: z.boolean().optional(),
});

export const toolChoice = z.union([
  z.enum(["auto", "none", "required"]),
  z.object({ name: toolName }),
]);

export const responseFormat = z.discriminatedUnion("type", [
  z.object({ type: z.literal("json_object") }),
  /** `schema` is JSON text. */
  z.object({ type: z.literal("json_schema"), schema: z.string().max(MAX_SCHEMA_LENGTH) }),
  z.object({ type: z.literal("regex"), pattern: z.string().max(MAX_SCHEMA_LENGTH) }),
  z.object({ type: z.literal("lark"), grammar: z.string().max(MAX_SCHEMA_LENGTH) }),
]);

const callIndex = z.int().min(0);

/**
 * A piece of an answer. Joined in order, the deltas of an answer are the same however its tokens
 * were grouped into commits. A `call` comes before its `arguments`, which join to JSON text, and
 * calls are numbered from 0 and never interleaved. The edge gives each call its id.
 */
export const delta = z.discriminatedUnion("type", [
  z.object({ type: z.literal("content"), text: z.string() }),
  z.object({ type: z.literal("reasoning"), text: z.string() }),
  z.object({ type: z.literal("call"), index: callIndex, name: z.string() }),
  z.object({ type: z.literal("arguments"), index: callIndex, text: z.string() }),
]);

export type Message = z.infer<typeof message>;
export type ToolCall = z.infer<typeof toolCall>;
export type Tool = z.infer<typeof tool>;
export type ToolChoice = z.infer<typeof toolChoice>;
export type ResponseFormat = z.infer<typeof responseFormat>;
export type Delta = z.infer<typeof delta>;

/** Returns a commit's deltas. One that has only content carries no list, to keep frames small. */
export function listDeltas(commit: { text: string; deltas?: Delta[] }): Delta[] {
  return commit.deltas ?? (commit.text === "" ? [] : [{ type: "content", text: commit.text }]);
}
