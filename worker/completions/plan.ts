/** From a valid request to what must be generated: one `Generation` for each choice. */
import { OutriderError } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import {
  DEFAULT_COMPLETION_TOKENS,
  type Generation,
  type Input,
} from "../../core/protocol/generation.ts";
import { type ChatRequest, type CompletionRequest, MAX_CHOICES } from "../schema/requests.ts";
import { resolveSpeculation } from "./speculation.ts";

export type AnyRequest = CompletionRequest | ChatRequest;

/** Each choice carries its own copy of the request. */
const MAX_TOTAL_BYTES = 8 * 2 ** 20;
/** A turn is stored as one row. */
const MAX_TURN_BYTES = 2 ** 20;

export function planGenerations(
  request: AnyRequest,
  model: ModelInfo,
  tenant: string,
  seed: number,
): Generation[] {
  const isChat = "messages" in request;
  const maxTokens = request.max_completion_tokens ?? request.max_tokens;
  const common = {
    prediction: request.prediction?.content,
    maxTokens: maxTokens ?? (isChat ? undefined : DEFAULT_COMPLETION_TOKENS),
    stop: [request.stop].flat().filter(Boolean),
    ignoreEos: request.ignore_eos,
    topLogprobs: topLogprobsOf(request),
    echo: !isChat && request.echo,
    speculation: resolveSpeculation(request, model),
    slo: { ttftMs: request.slo.ttft_ms, tpotMs: request.slo.tpot_ms },
    cacheScope: JSON.stringify([tenant, request.cache_salt]),
  };
  const sampling: Omit<Generation["sampling"], "choice"> = {
    seed,
    temperature: request.temperature,
    topK: Math.max(0, request.top_k),
    topP: request.top_p,
    minP: request.min_p,
    presencePenalty: request.presence_penalty,
    frequencyPenalty: request.frequency_penalty,
    logitBias: Object.entries(request.logit_bias).map(([token, bias]) => [Number(token), bias]),
  };
  return inputsOf(request).flatMap((input) =>
    Array.from({ length: request.n }, (_, choice) => ({
      ...common,
      input,
      sampling: { ...sampling, choice },
    })),
  );
}

/** The rules that join several fields. */
export function checkCombination(request: AnyRequest, bodyBytes: number): void {
  const inputs = inputsOf(request);
  const isChat = "messages" in request;
  const refuseIf = (isWrong: boolean, field: string, rule: string): void => {
    if (isWrong) throw new OutriderError("invalid_request", `${field}: ${rule}.`, field);
  };
  const { n, session, prediction, speculation, stream } = request;
  refuseIf(n * inputs.length > MAX_CHOICES, "n", `a request has ${MAX_CHOICES} choices at most`);
  refuseIf(
    n * bodyBytes > MAX_TOTAL_BYTES,
    "n",
    `n times the body is over ${MAX_TOTAL_BYTES} bytes`,
  );
  refuseIf(prediction !== undefined && inputs.length > 1, "prediction", "it needs a single prompt");
  refuseIf(speculation.trace && !stream, "speculation.trace", "it needs stream to be true");
  if (isChat) {
    const isStray = Boolean(request.top_logprobs) && !request.logprobs;
    refuseIf(isStray, "top_logprobs", "it needs logprobs to be true");
  }
  if (session === undefined) return;
  refuseIf(n > 1, "n", "a session's turn has one choice");
  refuseIf(inputs.length > 1 || "tokens" in inputs[0]!, "prompt", "a session's turn is one text");
  refuseIf(!isChat && request.echo, "echo", "it cannot be used in a session");
  if (bodyBytes <= MAX_TURN_BYTES) return;
  throw new OutriderError("request_too_large", `A session's turn is over ${MAX_TURN_BYTES} bytes.`);
}

function inputsOf(request: AnyRequest): Input[] {
  if ("messages" in request) return [{ messages: request.messages }];
  const prompt = request.prompt ?? "";
  const isBatch = Array.isArray(prompt) && prompt.length > 0 && typeof prompt[0] !== "number";
  const prompts = (isBatch ? prompt : [prompt]) as (string | number[])[];
  return prompts.map((one) => (typeof one === "string" ? { text: one } : { tokens: one }));
}

function topLogprobsOf(request: AnyRequest): number | undefined {
  if (!("messages" in request)) return request.logprobs;
  return request.logprobs ? (request.top_logprobs ?? 0) : undefined;
}
