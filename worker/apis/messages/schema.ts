/** The requests, response and events of Anthropic's Messages API. */
import { z } from "zod";
import { MAX_TOOLS } from "../../../core/protocol/chat.ts";
import { MAX_STOPS } from "../../../core/protocol/generation.ts";
import {
  count,
  flag,
  group,
  ignored,
  jsonObject,
  list,
  optional,
  text,
  unsupported,
  withDefault,
} from "../../schema/fields.ts";
import { speculationCounts } from "../../schema/speculation.ts";
import { reasoningEffort, templateKwargs } from "../common/prompt.ts";
import { commonFields, stopString } from "../common/request.ts";
import { functionFields, outputSchema, toolName } from "../common/tools.ts";
import { messages, plainText } from "./content.ts";

const tool = z
  .object({
    type: withDefault(
      z.string().regex(/^(custom|\w{1,48}_\d{8}|mcp_toolset)$/, "expected a tool's type"),
      "custom",
    ).describe("Anthropic's own tools, whose types end in a date, are left out."),
    name: optional(toolName),
    description: optional(text),
    input_schema: optional(jsonObject),
    strict: functionFields.strict,
  })
  .refine(({ type, name }) => type !== "custom" || name !== undefined, { path: ["name"] });

const oneCall = { disable_parallel_tool_use: flag(false) };
const toolChoice = z.discriminatedUnion("type", [
  z.object({ type: z.enum(["auto", "any", "none"]), ...oneCall }),
  z.object({ type: z.literal("tool"), name: toolName, ...oneCall }),
]);

const outputFormat = optional(z.object({ type: z.literal("json_schema"), schema: outputSchema }));

export const messageRequest = z.strictObject({
  ...commonFields,
  messages,
  system: optional(plainText),
  max_tokens: optional(z.int().min(0).describe("By default, the rest of the context.")),
  stop_sequences: withDefault(list(stopString, 0, MAX_STOPS), []),
  tools: withDefault(list(tool, 0, MAX_TOOLS), []),
  tool_choice: optional(toolChoice),
  thinking: optional(
    z.object({
      type: z.enum(["enabled", "adaptive", "between_tools", "disabled"]),
      budget_tokens: optional(z.int().min(0).describe("Chooses an effort, and is not a limit.")),
    }),
  ),
  output_config: group({
    format: outputFormat,
    effort: optional(reasoningEffort),
    task_budget: unsupported(),
  }),
  output_format: outputFormat,
  chat_template_kwargs: templateKwargs,
  container: unsupported(),
  mcp_servers: unsupported([]),
  compaction: unsupported(),
  thread: unsupported(),
  resumption: unsupported(),
  context_management: ignored,
  cache_control: ignored,
  metadata: ignored,
  service_tier: ignored,
  speed: ignored,
  inference_geo: ignored,
  diagnostics: ignored,
  fallbacks: ignored,
  billing_policy: ignored,
});

const block = z.discriminatedUnion("type", [
  z.object({ type: z.literal("text"), text: z.string(), citations: z.null() }),
  z.object({ type: z.literal("thinking"), thinking: z.string(), signature: z.string() }),
  z.object({ type: z.literal("tool_use"), id: z.string(), name: z.string(), input: z.unknown() }),
]);

const usage = z.object({
  input_tokens: count.describe("Those that were not in the prefix cache."),
  cache_read_input_tokens: count,
  cache_creation_input_tokens: count,
  output_tokens: count,
});

export const message = z.object({
  id: z.string(),
  type: z.literal("message"),
  role: z.literal("assistant"),
  model: z.string(),
  content: z.array(block),
  stop_reason: z.enum(["end_turn", "max_tokens", "stop_sequence", "tool_use"]).nullable(),
  stop_sequence: z.string().nullable(),
  usage,
  seed: z.number(),
  speculation: speculationCounts.optional().describe("In a stream, message_delta has it."),
  notices: z.array(z.string()).optional().describe("What was left out of the request."),
});

export const messageEvent = z.looseObject({
  type: z.string(),
  message: message.optional(),
  index: count.optional(),
  content_block: block.optional(),
  usage: usage.optional(),
  seed: z.number().optional(),
  speculation: speculationCounts.optional(),
});

export const tokenCount = z.object({ input_tokens: count });

export type MessageRequest = z.infer<typeof messageRequest>;
export type MessageBody = z.infer<typeof message>;
export type ContentBlock = z.infer<typeof block>;
