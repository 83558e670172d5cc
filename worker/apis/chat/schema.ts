/** The request, response and chunk of the Chat Completions API. */
import { z } from "zod";
import { MAX_TOP_LOGPROBS } from "../../../core/protocol/generation.ts";
import { count, flag, ignored, optional, unsupported } from "../../schema/fields.ts";
import { sharedFields } from "../openai/request.ts";
import { choiceBase, chunkBase, responseBase } from "../openai/response.ts";
import { messages } from "./messages.ts";

export const chatRequest = z.strictObject({
  ...sharedFields,
  messages,
  max_tokens: optional(z.int().min(1)),
  max_completion_tokens: optional(z.int().min(1).describe("By default, the rest of the context.")),
  logprobs: flag(false),
  top_logprobs: optional(z.int().min(0).max(MAX_TOP_LOGPROBS)),
  functions: unsupported([]),
  function_call: unsupported("none", "auto"),
  modalities: unsupported(["text"]),
  audio: unsupported(),
  verbosity: unsupported(),
  reasoning_effort: unsupported(),
  web_search_options: unsupported(),
  moderation: unsupported(),
  parallel_tool_calls: ignored,
  prompt_cache_key: ignored,
  prompt_cache_options: ignored,
  prompt_cache_retention: ignored,
  safety_identifier: ignored,
  service_tier: ignored,
  store: ignored,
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
const chatChoice = choiceBase.extend({
  message: z.object({ role, content: z.string(), refusal: z.null() }),
  logprobs: chatLogprobs.nullable(),
});
const chatChunkChoice = choiceBase.extend({
  delta: z.object({ role: role.optional(), content: z.string().optional() }),
  logprobs: chatLogprobs.nullable(),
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
