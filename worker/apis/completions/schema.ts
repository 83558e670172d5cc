/** The request, response and chunk of the Completions API. */
import { z } from "zod";
import { MAX_TOP_LOGPROBS } from "../../../core/protocol/generation.ts";
import {
  count,
  flag,
  list,
  optional,
  text,
  tokens,
  unsupported,
  withSynonyms,
} from "../../schema/fields.ts";
import { MAX_CHOICES } from "../../schema/requests.ts";
import { otherServersFields } from "../openai/other-servers.ts";
import { sharedFields, tokenLimit } from "../openai/request.ts";
import { choiceBase, chunkBase, responseBase } from "../openai/response.ts";

const prompt = z.union(
  [text, tokens, list(text, 1, MAX_CHOICES), list(tokens, 1, MAX_CHOICES)],
  "expected text, a list of token ids, or a list of either",
);

export const completionRequest = z.strictObject({
  ...sharedFields,
  ...otherServersFields,
  prompt: prompt.nullable().nonoptional(),
  suffix: optional(text.describe("The answer fills the gap between the prompt and this.")),
  max_tokens: optional(tokenLimit(0).meta({ default: 16 })),
  max_completion_tokens: optional(tokenLimit(0)),
  logprobs: withSynonyms(optional(z.int().min(0).max(MAX_TOP_LOGPROBS)), [false, null]).optional(),
  echo: flag(false),
  add_special_tokens: flag(true).describe("Whether text gets the model's start token."),
  tools: unsupported([]),
  tool_choice: unsupported("none", "auto"),
});

const textLogprobs = z.object({
  tokens: z.array(z.string()),
  token_logprobs: z.array(z.number().nullable()),
  top_logprobs: z.array(z.record(z.string(), z.number()).nullable()),
  text_offset: z.array(count),
});

export const textChoice = choiceBase.extend({
  text: z.string(),
  logprobs: textLogprobs.nullable(),
});

export const completion = responseBase.extend({
  object: z.literal("text_completion"),
  choices: z.array(textChoice),
});
export const completionChunk = chunkBase.extend({
  object: z.literal("text_completion"),
  choices: z.array(textChoice),
});

export type CompletionRequest = z.infer<typeof completionRequest>;
export type TextChoice = z.infer<typeof textChoice>;
