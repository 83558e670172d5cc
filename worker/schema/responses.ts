/** Every response body. These give the routes their types, and /openapi.json its schemas. */
import { z } from "zod";
import { type ErrorCode, STATUS_BY_CODE } from "../../core/protocol/errors.ts";

const count = z.number().int();
const seconds = count.describe("Seconds since 1970.");

export const errorBody = z.object({
  error: z.object({
    message: z.string(),
    type: z.string(),
    param: z.string().nullable(),
    code: z.enum(Object.keys(STATUS_BY_CODE) as ErrorCode[]),
  }),
});

const usage = z.object({
  prompt_tokens: count,
  completion_tokens: count,
  total_tokens: count,
  prompt_tokens_details: z.object({ cached_tokens: count }),
  completion_tokens_details: z.object({
    accepted_prediction_tokens: count,
    rejected_prediction_tokens: count,
  }),
});

const speculation = z.object({
  steps: count.describe("Target passes that committed a token."),
  drafted: count,
  accepted: count,
  accepted_by: z.object({ edge: count, backend: count, device: count }),
  forecasts: count.optional().describe("With early exits: the forecasts that were sent."),
  screened: count.optional().describe("In hierarchical mode: tokens that the middle exit checked."),
});

const trace = z.object({
  drafted: count,
  tokens: z.array(
    z.object({ text: z.string(), source: z.enum(["edge", "backend", "device", "target"]) }),
  ),
});

const scored = z.object({ token: z.string(), logprob: z.number(), bytes: z.array(count) });
const chatLogprobs = z.object({
  content: z.array(scored.extend({ top_logprobs: z.array(scored) })),
  refusal: z.null(),
});
const textLogprobs = z.object({
  tokens: z.array(z.string()),
  token_logprobs: z.array(z.number().nullable()),
  top_logprobs: z.array(z.record(z.string(), z.number()).nullable()),
  text_offset: z.array(count),
});

const choice = z.object({ index: count, finish_reason: z.enum(["stop", "length"]).nullable() });
const textChoice = choice.extend({ text: z.string(), logprobs: textLogprobs.nullable() });
const role = z.literal("assistant");
const chatChoice = choice.extend({
  message: z.object({ role, content: z.string(), refusal: z.null() }),
  logprobs: chatLogprobs.nullable(),
});
const chatDelta = choice.extend({
  delta: z.object({ role: role.optional(), content: z.string().optional() }),
  logprobs: chatLogprobs.nullable(),
});

const head = z.object({
  id: z.string(),
  created: seconds,
  model: z.string(),
  system_fingerprint: z.string(),
});
const whole = head.extend({ usage, seed: z.number(), speculation });
const chunk = head.extend({
  usage: usage.nullish(),
  seed: z.number().optional(),
  speculation: speculation.optional(),
  trace: trace.optional(),
});

export const completion = whole.extend({
  object: z.literal("text_completion"),
  choices: z.array(textChoice),
});
export const completionChunk = chunk.extend({
  object: z.literal("text_completion"),
  choices: z.array(textChoice),
});
export const chatCompletion = whole.extend({
  object: z.literal("chat.completion"),
  choices: z.array(chatChoice),
});
export const chatChunk = chunk.extend({
  object: z.literal("chat.completion.chunk"),
  choices: z.array(chatDelta),
});

const files = z.object({ digest: z.string(), download_bytes: count });
export const model = z.object({
  id: z.string(),
  object: z.literal("model"),
  created: seconds,
  owned_by: z.string(),
  context_length: count,
  drafter: files.extend({ id: z.string(), at_edge: z.boolean() }).optional(),
  split: files.optional(),
});
export const modelList = z.object({ object: z.literal("list"), data: z.array(model) });

export const session = z.object({
  id: z.string(),
  object: z.literal("session"),
  created_at: seconds,
  expires_at: seconds,
  messages: z.array(z.object({ role: z.string(), content: z.string() })),
  last_turn: z
    .object({ number: count, state: z.enum(["running", "completed", "failed"]) })
    .nullable(),
});
export const sessionToken = z.object({
  object: z.literal("session.token"),
  token: z.string(),
  session: z.string(),
  expires_at: seconds,
});
export const deletedSession = z.object({
  id: z.string(),
  object: z.literal("session.deleted"),
  deleted: z.literal(true),
});

export const ticket = z.object({
  object: z.literal("ticket"),
  ticket: z.string(),
  expires_at: seconds,
});

export const key = z.object({
  id: z.string(),
  object: z.literal("key"),
  tenant: z.string(),
  name: z.string().nullable(),
  created_at: seconds,
  revoked_at: seconds.nullable(),
});
export const createdKey = key.extend({ key: z.string().describe("It is shown only this once.") });
export const keyList = z.object({
  object: z.literal("list"),
  data: z.array(key),
  has_more: z.boolean(),
});

export const datastore = z.object({
  object: z.literal("datastore"),
  model: z.string(),
  tokens: count,
  documents: count,
  segments: count,
  bytes: count,
  max_tokens: count,
});
export const addedDocuments = datastore.extend({
  added: z.object({ documents: count, tokens: count }),
});
export const erasedDatastore = datastore.extend({ deleted: z.literal(true) });

export const health = z.object({ status: z.enum(["ok", "unavailable"]) });

export type ErrorBody = z.infer<typeof errorBody>;
export type Usage = z.infer<typeof usage>;
export type Speculation = z.infer<typeof speculation>;
export type Trace = z.infer<typeof trace>;
export type TextChoice = z.infer<typeof textChoice>;
export type ChatChoice = z.infer<typeof chatChoice>;
export type ChatDelta = z.infer<typeof chatDelta>;
export type ModelBody = z.infer<typeof model>;
export type KeyBody = z.infer<typeof key>;
export type SessionBody = z.infer<typeof session>;
export type DatastoreBody = z.infer<typeof datastore>;
