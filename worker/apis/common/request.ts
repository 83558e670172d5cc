/** The request fields that every API takes: the model, sampling, and Outrider's own. */
import { z } from "zod";
import { type Input, MAX_STOP_LENGTH } from "../../../core/protocol/generation.ts";
import { between, flag, group, optional, text, withDefault } from "../../schema/fields.ts";
import { modelName } from "../../schema/requests.ts";
import { type SpeculationOptions, speculationOptions } from "../../schema/speculation.ts";
import { unsupportedField } from "../../schema/validate.ts";
import type { GenerationRequest } from "../adapter.ts";

/** vLLM and llama-server read this seed as a request for a random one. */
const RANDOM_SEED = -1;

export const stopString = text.max(MAX_STOP_LENGTH);
export const repetitionPenalty = between(0.01, 100);

export const commonFields = {
  model: modelName,
  seed: optional(
    between(-(2 ** 63), 2 ** 64)
      .refine(Number.isInteger, "expected a whole number")
      .describe("Random if it is absent or -1."),
  ),
  temperature: withDefault(between(0, 2), 1),
  top_p: withDefault(between(0, 1), 1),
  top_k: withDefault(z.int().min(-1).describe("0 and -1 keep every token."), 0),
  min_p: withDefault(between(0, 1), 0),
  presence_penalty: withDefault(between(-2, 2), 0),
  frequency_penalty: withDefault(between(-2, 2), 0),
  repetition_penalty: withDefault(
    repetitionPenalty.describe("Above 1, tokens of the prompt and the answer are less likely."),
    1,
  ),
  ignore_eos: flag(false).describe("Go on past the end-of-text token."),
  stream: flag(false),
  speculation: speculationOptions,
  slo: group({
    ttft_ms: optional(z.number().positive()),
    tpot_ms: optional(z.number().positive()),
  }),
  cache_salt: optional(text.max(256).describe("Prefixes are reused only under the same salt.")),
};

export const promptCacheKey = optional(
  text.describe("Requests with one key go to one backend, to reuse its prefix cache."),
);

/** For an API whose events have no place for a trace. */
export function refuseTrace({ trace }: SpeculationOptions): void {
  if (trace) throw unsupportedField("speculation.trace", "only chat and completions have it");
}

/** Converts the common fields, for one choice. The caller adds whatever else its API has. */
export function toCommonRequest(
  body: z.infer<z.ZodObject<typeof commonFields>>,
  inputs: Input[],
  options: Partial<GenerationRequest["options"]>,
): GenerationRequest {
  return {
    model: body.model,
    inputs,
    n: 1,
    seed: body.seed === RANDOM_SEED ? undefined : body.seed,
    sampling: {
      temperature: body.temperature,
      topK: Math.max(0, body.top_k),
      topP: body.top_p,
      minP: body.min_p,
      presencePenalty: body.presence_penalty,
      frequencyPenalty: body.frequency_penalty,
      repetitionPenalty: body.repetition_penalty === 1 ? undefined : body.repetition_penalty,
      logitBias: [],
    },
    options: {
      stop: [],
      echo: false,
      ignoreEos: body.ignore_eos,
      slo: { ttftMs: body.slo.ttft_ms, tpotMs: body.slo.tpot_ms },
      ...options,
    },
    speculation: body.speculation,
    cacheSalt: body.cache_salt,
    stream: body.stream,
  };
}
