/** The request, response and chunk of the Chat Completions API. */
import { z } from "zod";
import { MAX_TOP_LOGPROBS } from "../../../core/protocol/generation.ts";
import { count, flag, optional, unsupported, withSynonyms } from "../../schema/fields.ts";
import { otherServersFields } from "../openai/other-servers.ts";
import { sharedFields, tokenLimit } from "../openai/request.ts";
import { chunkBase, responseBase } from "../openai/response.ts";
import { toolCall } from "./messages.ts";
import { promptFields } from "./prompt.ts";

/** SGLang's and llama-server's ways to leave reasoning in the content. */
export const reasoningAliases = {
  separate_reasoning: flag(true),
  reasoning_format: optional(z.enum(["none", "auto", "deepseek"])),
};

export const chatRequest = z.strictObject({
  ...sharedFields,
  ...promptFields,
  ...otherServersFields,
  ...reasoningAliases,
  max_tokens: optional(tokenLimit(1)),
  max_completion_tokens: optional(tokenLimit(1).describe("By default, the rest of the context.")),
  logprobs: withSynonyms(flag(false), [0, false]).optional(),
  top_logprobs: optional(z.int().min(0).max(MAX_TOP_LOGPROBS)),
  parallel_tool_calls: flag(true).describe("If false, the answer ends with its first call."),
  // Release 0.1 took any value here, and the key cannot change the answer.
  prompt_cache_key: sharedFields.prompt_cache_key.catch(undefined),
  functions: unsupported([]),
  function_call: unsupported("none", "auto"),
  modalities: unsupported(["text"], []),
  audio: unsupported(),
  verbosity: unsupported("medium"),
  web_search_options: unsupported(),
  moderation: unsupported(),
  echo: unsupported(false),
  include_reasoning: unsupported(true),
  reasoning_control: unsupported(false),
  parse_tool_calls: unsupported(true),
  generation_prompt: unsupported(""),
});

export const tokenLogprob = z.object({
  token: z.string(),
  logprob: z.number(),
  bytes: z.array(count),
});
const chatLogprobs = z.object({
  content: z.array(tokenLogprob.extend({ top_logprobs: z.array(tokenLogprob) })),
  refusal: z.null(),
});

const role = z.literal("assistant");
const choice = z.object({
  index: count,
  finish_reason: z.enum(["stop", "length", "tool_calls"]).nullable(),
  logprobs: chatLogprobs.nullable(),
});

export const answerMessage = z.object({
  role,
  content: z.string().nullable().describe("Null if the answer has only calls."),
  refusal: z.null(),
  reasoning_content: z.string().optional(),
  tool_calls: z.array(toolCall).optional(),
});

export const callDelta = z.object({
  index: count,
  id: z.string().optional().describe("In a call's first delta, with its type and name."),
  type: z.literal("function").optional(),
  function: z.object({ name: z.string().optional(), arguments: z.string() }),
});

export const chatChoice = choice.extend({ message: answerMessage });
export const chatChunkChoice = choice.extend({
  delta: z.object({
    role: role.optional(),
    content: z.string().optional(),
    reasoning_content: z.string().optional(),
    tool_calls: z.array(callDelta).optional(),
  }),
});

export const chatCompletion = responseBase.extend({
  object: z.literal("chat.completion"),
  choices: z.array(chatChoice),
});
export const chatChunk = chunkBase.extend({
  object: z.literal("chat.completion.chunk"),
  choices: z.array(chatChunkChoice),
});

export type ChatRequest = z.infer<typeof chatRequest>;
export type ChatChunkChoice = z.infer<typeof chatChunkChoice>;
