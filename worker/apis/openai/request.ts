/** The request fields that chat and completions share. */
import { z } from "zod";
import {
  type Input,
  MAX_STOP_TOKENS,
  MAX_STOPS,
  MAX_TOKEN,
  token,
} from "../../../core/protocol/generation.ts";
import { between, flag, group, ignored, list, optional, withDefault } from "../../schema/fields.ts";
import { MAX_CHOICES } from "../../schema/requests.ts";
import { unsupportedField } from "../../schema/validate.ts";
import type { GenerationRequest } from "../adapter.ts";
import { commonFields, promptCacheKey, stopString, toCommonRequest } from "../common/request.ts";
import { content } from "./content.ts";
import type { otherServersFields } from "./other-servers.ts";
import { readResponseFormat, responseFormatField } from "./response-format.ts";

const MAX_BIASES = 1024;
/** The bias that keeps a token out of the answer. */
const BAN = -100;
/** The context does not bound a prediction, and other prompts wait while it is tokenized. */
const MAX_PREDICTION_LENGTH = 2 ** 18;
/** llama-server's value for "until the context is full". */
const NO_LIMIT = -1;

const biasByToken = z
  .record(
    z
      .string()
      .refine((key) => /^\d+$/.test(key) && Number(key) <= MAX_TOKEN, "expected a token id"),
    z.preprocess((bias) => (bias === false ? BAN : bias), between(-100, 100)),
  )
  .refine((all) => Object.keys(all).length <= MAX_BIASES, `expected ${MAX_BIASES} tokens at most`);

/** llama-server also takes a list of `[token, bias]` pairs. */
const logitBias = z.preprocess((value) => {
  const isPair = (item: unknown): boolean => Array.isArray(item) && typeof item[0] !== "object";
  return Array.isArray(value) && value.every(isPair) ? Object.fromEntries(value) : value;
}, biasByToken);

const predictedText = content
  .transform((parts) => [parts].flat().join(""))
  .pipe(z.string().max(MAX_PREDICTION_LENGTH));

/** A limit on the answer's tokens: at least `min`, or -1 for none. */
export function tokenLimit(min: number): z.ZodType<number> {
  return z
    .int()
    .refine((limit) => limit >= min || limit === NO_LIMIT, `expected >=${min}, or -1 for no limit`)
    .meta({ minimum: NO_LIMIT });
}

export const sharedFields = {
  ...commonFields,
  n: withDefault(z.int().min(1).max(MAX_CHOICES), 1),
  logit_bias: withDefault(logitBias, {}),
  stop: withDefault(
    z.union([stopString, list(stopString, 0, MAX_STOPS)], "expected text or a list of it"),
    [],
  ),
  stop_token_ids: optional(list(token, 0, MAX_STOP_TOKENS)),
  include_stop_str_in_output: flag(false),
  skip_special_tokens: flag(true),
  truncate_prompt_tokens: optional(
    z.int().min(1).describe("Keep only this many of the prompt's last tokens."),
  ),
  response_format: responseFormatField.optional(),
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
  session: optional(z.string().max(256).describe("Send only the new turn of this conversation.")),
  prompt_cache_key: promptCacheKey,
};

type SharedBody = z.infer<z.ZodObject<typeof sharedFields & typeof otherServersFields>> & {
  max_tokens?: number;
  max_completion_tokens?: number;
};

/** Converts the shared fields. The caller converts those that differ between the two APIs. */
export function toGenerationRequest(
  body: SharedBody,
  inputs: Input[],
  options: Partial<GenerationRequest["options"]>,
): GenerationRequest {
  const request = toCommonRequest(body, inputs, {
    ...options,
    responseFormat: readResponseFormat(body),
    prediction: body.prediction?.content,
    stop: [body.stop].flat().filter(Boolean),
    stopTokenIds: body.stop_token_ids,
    includeStop: body.include_stop_str_in_output || body.no_stop_trim || undefined,
    keepSpecialTokens: !body.skip_special_tokens || undefined,
    truncatePromptTokens: body.truncate_prompt_tokens,
  });
  // Load generators send min_tokens with ignore_eos, which already keeps the answer going.
  const { ignoreEos, stop, stopTokenIds = [], responseFormat } = request.options;
  if (body.min_tokens && (!ignoreEos || stop.length + stopTokenIds.length > 0 || responseFormat))
    throw unsupportedField("min_tokens", "it is not supported, except with ignore_eos and no stop");
  return {
    ...request,
    n: body.n,
    sampling: {
      ...request.sampling,
      repetitionPenalty: readRepetitionPenalty(body),
      logitBias: Object.entries(body.logit_bias).map(([token, bias]) => [Number(token), bias]),
    },
    session: body.session,
    cacheSalt: body.cache_salt ?? body.extra_key,
    cacheKey: body.prompt_cache_key,
    includeUsage: body.stream_options.include_usage,
    runningUsage: body.stream_options.continuous_usage_stats,
  };
}

/** Returns undefined if the answer may fill the context. */
export function readMaxTokens(body: SharedBody, fallback?: number): number | undefined {
  const limit = body.max_completion_tokens ?? body.max_tokens ?? body.n_predict ?? fallback;
  return limit === NO_LIMIT ? undefined : limit;
}

function readRepetitionPenalty(body: SharedBody): number | undefined {
  const { repetition_penalty, repeat_penalty = 1, repeat_last_n = NO_LIMIT } = body;
  const penalty = repetition_penalty === 1 ? repeat_penalty : repetition_penalty;
  if (penalty === 1 || repeat_last_n === 0) return undefined;
  if (repeat_last_n === NO_LIMIT) return penalty;
  throw unsupportedField("repeat_last_n", "the penalty covers the whole context, so send -1");
}
