/** The request fields that chat and completions share. */
import { z } from "zod";
import {
  type Input,
  MAX_STOP_LENGTH,
  MAX_STOPS,
  MAX_TOKEN,
} from "../../../core/protocol/generation.ts";
import {
  between,
  flag,
  group,
  ignored,
  list,
  optional,
  text,
  unsupported,
  withDefault,
} from "../../schema/fields.ts";
import { MAX_CHOICES, modelName } from "../../schema/requests.ts";
import { speculationOptions } from "../../schema/speculation.ts";
import type { GenerationRequest } from "../adapter.ts";
import { content } from "./content.ts";

const MAX_BIASES = 1024;
/** The context does not bound a prediction, and other prompts wait while it is tokenized. */
const MAX_PREDICTION_LENGTH = 2 ** 18;

const stop = text.max(MAX_STOP_LENGTH);

const logitBias = z
  .record(
    z
      .string()
      .refine((key) => /^\d+$/.test(key) && Number(key) <= MAX_TOKEN, "expected a token id"),
    between(-100, 100),
  )
  .refine((all) => Object.keys(all).length <= MAX_BIASES, `expected ${MAX_BIASES} tokens at most`);

const predictedText = content
  .transform((parts) => [parts].flat().join(""))
  .pipe(z.string().max(MAX_PREDICTION_LENGTH));

export const sharedFields = {
  model: modelName,
  n: withDefault(z.int().min(1).max(MAX_CHOICES), 1),
  seed: optional(between(-(2 ** 63), 2 ** 64).refine(Number.isInteger, "expected a whole number")),
  temperature: withDefault(between(0, 2), 1),
  top_p: withDefault(between(0, 1), 1),
  top_k: withDefault(z.int().min(-1).describe("0 and -1 keep every token."), 0),
  min_p: withDefault(between(0, 1), 0),
  presence_penalty: withDefault(between(-2, 2), 0),
  frequency_penalty: withDefault(between(-2, 2), 0),
  logit_bias: withDefault(logitBias, {}),
  stop: withDefault(z.union([stop, list(stop, 0, MAX_STOPS)], "expected text or a list of it"), []),
  ignore_eos: flag(false).describe("Go on past the end-of-text token."),
  stream: flag(false),
  stream_options: group({
    include_usage: flag(false),
    continuous_usage_stats: flag(false).describe(
      "With include_usage, every chunk has the usage so far.",
    ),
    include_obfuscation: ignored,
  }),
  prediction: optional(
    z
      .object({ type: z.literal("content"), content: predictedText })
      .describe("Text that the answer will probably resemble."),
  ),
  speculation: speculationOptions,
  slo: group({
    ttft_ms: optional(z.number().positive()),
    tpot_ms: optional(z.number().positive()),
  }),
  session: optional(z.string().max(256).describe("Send only the new turn of this conversation.")),
  cache_salt: optional(text.max(256).describe("Prefixes are reused only under the same salt.")),
  response_format: unsupported({ type: "text" }),
  tools: unsupported([]),
  tool_choice: unsupported("none", "auto"),
  repetition_penalty: unsupported(1),
  user: ignored,
  metadata: ignored,
};

/** Converts the shared fields. The caller converts those that differ between the two APIs. */
export function toGenerationRequest(
  body: z.infer<z.ZodObject<typeof sharedFields>>,
  inputs: Input[],
  options: Pick<GenerationRequest["options"], "maxTokens" | "topLogprobs" | "echo">,
): GenerationRequest {
  return {
    model: body.model,
    inputs,
    n: body.n,
    seed: body.seed,
    sampling: {
      temperature: body.temperature,
      topK: Math.max(0, body.top_k),
      topP: body.top_p,
      minP: body.min_p,
      presencePenalty: body.presence_penalty,
      frequencyPenalty: body.frequency_penalty,
      logitBias: Object.entries(body.logit_bias).map(([token, bias]) => [Number(token), bias]),
    },
    options: {
      ...options,
      prediction: body.prediction?.content,
      stop: [body.stop].flat().filter(Boolean),
      ignoreEos: body.ignore_eos,
      slo: { ttftMs: body.slo.ttft_ms, tpotMs: body.slo.tpot_ms },
    },
    speculation: body.speculation,
    session: body.session,
    cacheSalt: body.cache_salt,
    stream: body.stream,
    includeUsage: body.stream_options.include_usage,
    runningUsage: body.stream_options.continuous_usage_stats,
  };
}
