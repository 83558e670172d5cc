/** Routes that count, encode and decode tokens. Only a backend has the vocabulary, so each asks one. */
import { Hono } from "hono";
import { z } from "zod";
import { listPromptRequirements, type Requirement } from "../../core/protocol/capabilities.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import type { PromptRequest } from "../../core/protocol/generation.ts";
import { type CallTarget, callBackend } from "../../durable-objects/dispatcher/client.ts";
import * as chat from "../apis/chat/prompt.ts";
import * as anthropic from "../apis/messages/adapter.ts";
import { errorBody } from "../apis/messages/errors.ts";
import { messageRequest, tokenCount } from "../apis/messages/schema.ts";
import { findModel } from "../catalog/catalog.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { requireKey } from "../middleware/authenticate.ts";
import { count, flag, ignored, text, tokens, unsupported } from "../schema/fields.ts";
import { modelName, modelQuery } from "../schema/requests.ts";
import { readRequest, validate } from "../schema/validate.ts";
import { parseJson, readBody } from "../util/json-body.ts";
import { nearestRegion } from "../util/region.ts";
import { describeRoute } from "./openapi.ts";

/** A token's text may be far longer than its id, so the body's limit does not bound the reply. */
const MAX_DECODED_TOKENS = 2 ** 17;

const sharedFields = { model: modelName, return_token_strs: unsupported(false) };
const textRequest = z.strictObject({
  ...sharedFields,
  prompt: text,
  add_special_tokens: flag(true),
});
const chatRequest = z.strictObject({
  ...sharedFields,
  ...chat.promptFields,
  mm_processor_kwargs: ignored,
  media_io_kwargs: ignored,
});
const detokenizeRequest = z.strictObject({
  model: modelName,
  tokens: tokens.refine(
    (ids) => ids.length <= MAX_DECODED_TOKENS,
    `expected ${MAX_DECODED_TOKENS} tokens at most`,
  ),
});

export const tokenizer = new Hono<AppEnv>();

tokenizer.post(
  "/tokenize",
  describeRoute({
    summary: "Tokenize a prompt, or a conversation with its template",
    request: z.union([textRequest, chatRequest]),
    response: z.object({ tokens: z.array(count), count, max_model_len: count }),
  }),
  requireKey,
  async (c) => {
    const [name, request] = readPrompt(parseJson(await readBody(c.req.raw)));
    const model = await findModel(c, name);
    const ids = await encode(c, model, request);
    return c.json({ tokens: ids, count: ids.length, max_model_len: model.contextLength });
  },
);

tokenizer.post(
  "/detokenize",
  describeRoute({
    summary: "Turn tokens into text",
    request: detokenizeRequest,
    response: z.object({ prompt: z.string() }),
  }),
  requireKey,
  async (c) => {
    const body = await readRequest(detokenizeRequest, c.req.raw);
    const target = createTarget(c, await findModel(c, body.model));
    const reply = await callBackend(c.env, target, { type: "decode", tokens: body.tokens });
    if (reply.type !== "text") throw new Error(`A decode frame was answered with ${reply.type}.`);
    return c.json({ prompt: reply.text });
  },
);

tokenizer.get(
  "/tokenizer_info",
  describeRoute({
    summary: "Name the tokenizer's start and end tokens",
    query: modelQuery,
    response: z.object({ bos_token: z.string().nullable(), eos_token: z.string().nullable() }),
  }),
  async (c) => {
    const model = await findModel(c, validate(modelQuery, c.req.query()).model);
    return c.json({ bos_token: model.bosToken ?? null, eos_token: model.eosToken ?? null });
  },
);

tokenizer.post(
  "/v1/messages/count_tokens",
  describeRoute({
    summary: "Count a request's input tokens, in Anthropic's format",
    request: messageRequest,
    response: tokenCount,
    error: errorBody,
  }),
  requireKey,
  async (c) => {
    const body = await readRequest(messageRequest, c.req.raw);
    const ids = await encode(c, await findModel(c, body.model), anthropic.toPromptRequest(body));
    return c.json({ input_tokens: ids.length });
  },
);

function readPrompt(json: unknown): [model: string | undefined, request: PromptRequest] {
  if (Object(json).messages) {
    const body = validate(chatRequest, json);
    return [body.model, chat.toPromptRequest(body)];
  }
  const { model, prompt, add_special_tokens } = validate(textRequest, json);
  return [model, { input: { text: prompt }, addSpecialTokens: add_special_tokens }];
}

async function encode(c: AppContext, model: ModelInfo, request: PromptRequest): Promise<number[]> {
  const target = createTarget(c, model, listPromptRequirements(request));
  const reply = await callBackend(c.env, target, { type: "encode", request });
  if (reply.type !== "tokens") throw new Error(`An encode frame was answered with ${reply.type}.`);
  return reply.documents[0]!;
}

function createTarget(c: AppContext, model: ModelInfo, needs: Requirement[] = []): CallTarget {
  return {
    model: model.id,
    region: nearestRegion(c.req.raw),
    requestId: c.var.requestId,
    tenant: c.var.caller.tenant,
    requirements: [{ capability: "tokenizer", param: "model" }, ...needs],
  };
}
