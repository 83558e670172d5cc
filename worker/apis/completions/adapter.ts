/** OpenAI's Completions API. */
import type { TokenLogprob } from "../../../core/protocol/frames.ts";
import { DEFAULT_COMPLETION_TOKENS, type Input } from "../../../core/protocol/generation.ts";
import { JsonBuffer } from "../../util/json-buffer.ts";
import type { ApiAdapter, GenerationRequest } from "../adapter.ts";
import { type ChoiceDelta, deltaText, formatToken } from "../openai/delta.ts";
import { errorBody, renderError } from "../openai/errors.ts";
import { type ChoiceFormat, renderStream, renderWhole } from "../openai/render.ts";
import { readMaxTokens, toGenerationRequest } from "../openai/request.ts";
import {
  type CompletionRequest,
  completion,
  completionChunk,
  completionRequest,
  type TextChoice,
} from "./schema.ts";

const FORMAT: ChoiceFormat = {
  chunkObject: "text_completion",
  responseObject: "text_completion",
  sendsOpeningChunks: false,
  renderChunkChoices: (delta) => [renderChunkChoice(delta)],
  renderLogprobs,
  createCollector() {
    const text = new JsonBuffer("string");
    return { add: (delta) => text.append(deltaText(delta)), render: () => ({ text }) };
  },
};

export const completionsAdapter: ApiAdapter<CompletionRequest> = {
  name: "text",
  path: "/v1/completions",
  summary: "Continue a prompt",
  idPrefix: "cmpl-",
  schemas: {
    request: completionRequest,
    response: completion,
    chunk: completionChunk,
    error: errorBody,
  },
  namesEvents: false,
  toRequest,
  renderStream: (reply, outputs) => renderStream(FORMAT, reply, outputs),
  renderWhole: (reply, outputs, reserve) => renderWhole(FORMAT, reply, outputs, reserve),
  renderError,
};

function toRequest(body: CompletionRequest): GenerationRequest {
  return toGenerationRequest(body, toInputs(body.prompt ?? ""), {
    maxTokens: readMaxTokens(body, DEFAULT_COMPLETION_TOKENS),
    suffix: body.suffix || undefined,
    addSpecialTokens: body.add_special_tokens ? undefined : false,
    topLogprobs: body.logprobs,
    echo: body.echo,
  });
}

/** A list of numbers is one prompt of token ids. Any other list is a batch of prompts. */
function toInputs(prompt: NonNullable<CompletionRequest["prompt"]>): Input[] {
  const isBatch = Array.isArray(prompt) && prompt.length > 0 && typeof prompt[0] !== "number";
  const prompts = (isBatch ? prompt : [prompt]) as (string | number[])[];
  return prompts.map((one) => (typeof one === "string" ? { text: one } : { tokens: one }));
}

function renderChunkChoice(delta: ChoiceDelta): TextChoice {
  return {
    index: delta.index,
    text: deltaText(delta),
    logprobs: renderLogprobs(delta),
    // A prompt has no tools, so it never ends with a call.
    finish_reason: (delta.finishReason ?? null) as TextChoice["finish_reason"],
  };
}

function renderLogprobs({ echo, commit, echoLength = 0 }: ChoiceDelta): TextChoice["logprobs"] {
  if (!echo?.logprobs && !commit?.logprobs) return null;
  const echoed = echo?.logprobs ?? [];
  const generated = commit?.logprobs ?? [];
  const all = [...echoed, ...generated];
  const renderToken = ({ bytes }: { bytes: number[] }): string => formatToken(bytes, "bytes:");
  // Nothing comes before a prompt's first token, so it has no probability.
  const isFirst = (entry: TokenLogprob): boolean => echo?.at === 0 && entry === echoed[0];
  const renderTop = (entry: TokenLogprob): Record<string, number> =>
    Object.fromEntries([...entry.top, entry].map((one) => [renderToken(one), one.logprob]));
  return {
    tokens: all.map(renderToken),
    token_logprobs: all.map((entry) => (isFirst(entry) ? null : entry.logprob)),
    top_logprobs: all.map((entry) => (isFirst(entry) ? null : renderTop(entry))),
    text_offset: [...echoed.map((e) => e.offset), ...generated.map((e) => echoLength + e.offset)],
  };
}
