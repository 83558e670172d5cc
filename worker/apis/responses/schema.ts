/** The request, response and events of the Responses API. */
import { z } from "zod";
import { MAX_TOOLS } from "../../../core/protocol/chat.ts";
import {
  count,
  flag,
  group,
  ignored,
  jsonObject,
  list,
  optional,
  seconds,
  text,
  unsupported,
  withDefault,
} from "../../schema/fields.ts";
import { speculationCounts } from "../../schema/speculation.ts";
import { MAX_MESSAGES, reasoningEffort, templateKwargs } from "../common/prompt.ts";
import { commonFields, promptCacheKey } from "../common/request.ts";
import { outputSchema } from "../common/tools.ts";
import { inputItem } from "./input.ts";
import { type OfferedTool, tool, toolChoice } from "./tools.ts";

const textFormat = z.discriminatedUnion("type", [
  z.object({ type: z.enum(["text", "json_object"]) }),
  z.object({
    type: z.literal("json_schema"),
    name: withDefault(text, "response"),
    description: optional(text),
    schema: outputSchema,
    strict: optional(z.boolean()),
  }),
]);

/** All else that can be included belongs to built-in tools, or is reasoning, which is always sent. */
const includable = text.refine((name) => name !== "message.output_text.logprobs", {
  params: { unsupported: '"message.output_text.logprobs"' },
});

export const responseRequest = z.strictObject({
  ...commonFields,
  input: optional(
    z.union([text, list(inputItem, 0, MAX_MESSAGES)], "expected text or a list of items"),
  ),
  instructions: optional(text),
  previous_response_id: optional(text.max(256)),
  store: flag(true),
  max_output_tokens: optional(z.int().min(1).describe("By default, the rest of the context.")),
  tools: withDefault(list(tool, 0, MAX_TOOLS), []),
  tool_choice: withDefault(toolChoice, "auto"),
  parallel_tool_calls: flag(true),
  text: group({ format: withDefault(textFormat, { type: "text" }), verbosity: ignored }),
  reasoning: group({
    effort: optional(reasoningEffort),
    summary: ignored,
    generate_summary: ignored,
    context: ignored,
    mode: unsupported("standard"),
  }),
  chat_template_kwargs: templateKwargs,
  include: optional(list(includable, 0, 64)),
  metadata: optional(jsonObject),
  prompt_cache_key: promptCacheKey,
  background: unsupported(false),
  conversation: unsupported(),
  prompt: unsupported(),
  truncation: unsupported("disabled"),
  context_management: unsupported([]),
  moderation: unsupported(),
  top_logprobs: unsupported(0),
  max_tool_calls: ignored,
  stream_options: ignored,
  client_metadata: ignored,
  prompt_cache_options: ignored,
  prompt_cache_retention: ignored,
  safety_identifier: ignored,
  service_tier: ignored,
  user: ignored,
  priority: ignored,
  request_id: ignored,
});

const item = z.looseObject({
  type: z.enum(["message", "reasoning", "function_call", "custom_tool_call"]),
  id: z.string(),
  status: z.enum(["in_progress", "completed", "incomplete"]),
});

const usage = z.object({
  input_tokens: count,
  input_tokens_details: z.object({ cached_tokens: count, cache_write_tokens: count }),
  output_tokens: count,
  output_tokens_details: z.object({ reasoning_tokens: count }),
  total_tokens: count,
});

/** OpenAI's own schema describes the items, and the request's fields that are repeated. */
export const response = z.looseObject({
  id: z.string(),
  object: z.literal("response"),
  created_at: seconds,
  model: z.string(),
  status: z.enum(["in_progress", "completed", "incomplete", "failed"]),
  error: z.object({ code: z.string(), message: z.string() }).nullable(),
  incomplete_details: z.object({ reason: z.literal("max_output_tokens") }).nullable(),
  output: z.array(item),
  usage: usage.optional(),
  seed: z.number(),
  speculation: speculationCounts.optional().describe("Once the response has ended."),
  notices: z.array(z.string()).optional().describe("What was left out of the request."),
});

export const responseEvent = z.looseObject({
  type: z.string(),
  sequence_number: count,
  response: response.optional(),
  item: item.optional(),
  delta: z.string().optional(),
});

export const deletedResponse = z.object({
  id: z.string(),
  object: z.literal("response.deleted"),
  deleted: z.literal(true),
});

export type ResponseRequest = z.infer<typeof responseRequest>;
export type ResponseBody = z.infer<typeof response>;
export type OutputItem = z.infer<typeof item>;

/** Those of a response's `Reply.repeated` that are read again. */
export interface RepeatedFields {
  instructions: string | null;
  tools: OfferedTool[];
}
