/** Every request body. Field names are those of the wire. */
import { z } from "zod";
import { tenantName } from "../../core/config/settings.ts";
import { MAX_DRAFT_NODES } from "../../core/protocol/draft.ts";
import {
  MAX_STOP_LENGTH,
  MAX_STOPS,
  MAX_TOKEN,
  MAX_TOP_LOGPROBS,
} from "../../core/protocol/generation.ts";
import {
  group,
  ignored,
  list,
  optional,
  text,
  tokens,
  unsupported,
  withDefault,
} from "./fields.ts";
import { content, messages } from "./messages.ts";

/** `n` times the number of prompts. */
export const MAX_CHOICES = 128;
export const MAX_DOCUMENTS = 10_000;
const MAX_BIASES = 1024;
/** A prediction is not bounded by the context, and other prompts wait while it is tokenized. */
const MAX_PREDICTION_LENGTH = 2 ** 18;

const between = (min: number, max: number): z.ZodNumber => z.number().min(min).max(max);
const flag = (fallback: boolean): z.ZodType<boolean> => withDefault(z.boolean(), fallback);
const nodes = z.int().min(0).max(MAX_DRAFT_NODES);
const stop = text.max(MAX_STOP_LENGTH);

export const modelName = optional(text.max(256).describe("Optional where the pool has one model."));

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

const speculation = group({
  drafter: withDefault(z.enum(["auto", "none", "ngram", "model", "both"]), "auto"),
  max_nodes: withDefault(nodes.describe("The largest tree that one step verifies."), 32),
  min_nodes: withDefault(nodes.describe("Verify this many, whether or not it pays."), 0),
  edge_only: flag(false).describe("The backend waits for edge drafts, and makes none of its own."),
  verify: withDefault(z.enum(["match", "rejection"]), "match"),
  learn: flag(true).describe("Whether the answer joins the datastore."),
  trace: flag(false).describe("Each streamed chunk says who drafted its tokens."),
});

const shared = {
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
  prediction: optional(z.object({ type: z.literal("content"), content: predictedText })),
  speculation,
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

const prompt = z.union(
  [text, tokens, list(text, 1, MAX_CHOICES), list(tokens, 1, MAX_CHOICES)],
  "expected text, a list of token ids, or a list of either",
);

export const completionRequest = z.strictObject({
  ...shared,
  prompt: prompt.nullable().nonoptional(),
  max_tokens: optional(z.int().min(0).meta({ default: 16 })),
  max_completion_tokens: optional(z.int().min(0)),
  logprobs: optional(z.int().min(0).max(MAX_TOP_LOGPROBS)),
  echo: flag(false),
  best_of: unsupported(1),
  suffix: unsupported(""),
});

export const chatRequest = z.strictObject({
  ...shared,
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

export const sessionRequest = z.strictObject({
  model: ignored,
  ttl_seconds: optional(z.int().min(1).describe("How long the session outlives its last turn.")),
});

export const tokenRequest = z.strictObject({
  ttl_seconds: withDefault(z.int().min(1).max(3600), 600),
  speculation: group({ learn: optional(z.boolean().describe("Overrules the holder's choice.")) }),
  cache_salt: optional(text.max(256).describe("Overrules the holder's choice.")),
});

export const ticketRequest = z.strictObject({
  path: z
    .string()
    .regex(/^\/v1\/(sessions\/\w{1,64}\/device|split\/\w{1,128})$/, "expected a socket's path"),
});

export const keyRequest = z.strictObject({
  tenant: tenantName,
  name: optional(text.regex(/^\P{Cc}{1,128}$/u, "expected 1 to 128 characters, on one line")),
});

export const keyQuery = z.strictObject({
  tenant: tenantName.optional(),
  after: z.string().max(64).optional(),
  limit: z.coerce.number().int().min(1).max(1000).default(100),
});

export const documentsRequest = z.strictObject({
  model: modelName,
  documents: list(text, 0, MAX_DOCUMENTS),
});

export type CompletionRequest = z.infer<typeof completionRequest>;
export type ChatRequest = z.infer<typeof chatRequest>;
