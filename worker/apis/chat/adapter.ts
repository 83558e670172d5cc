/** OpenAI's Chat Completions API. */
import { OutriderError } from "../../../core/protocol/errors.ts";
import type { TokenLogprob } from "../../../core/protocol/frames.ts";
import type { ApiAdapter, GenerationRequest } from "../adapter.ts";
import { type ChoiceDelta, formatToken } from "../openai/delta.ts";
import { errorBody, renderError } from "../openai/errors.ts";
import { type ChoiceFormat, renderStream, renderWhole } from "../openai/render.ts";
import { toGenerationRequest } from "../openai/request.ts";
import {
  type ChatChunkChoice,
  type ChatRequest,
  chatChunk,
  chatCompletion,
  chatRequest,
} from "./schema.ts";

const FORMAT: ChoiceFormat = {
  chunkObject: "chat.completion.chunk",
  responseObject: "chat.completion",
  sendsOpeningChunks: true,
  renderChunkChoice,
  renderLogprobs,
  renderText: (content) => ({ message: { role: "assistant", content, refusal: null } }),
};

export const chatAdapter: ApiAdapter<ChatRequest> = {
  name: "chat",
  path: "/v1/chat/completions",
  summary: "Answer a conversation",
  idPrefix: "chatcmpl-",
  schemas: { request: chatRequest, response: chatCompletion, chunk: chatChunk, error: errorBody },
  toRequest,
  renderStream: (reply, outputs) => renderStream(FORMAT, reply, outputs),
  renderWhole: (reply, outputs, reserve) => renderWhole(FORMAT, reply, outputs, reserve),
  renderError,
};

function toRequest(body: ChatRequest): GenerationRequest {
  if (body.top_logprobs && !body.logprobs) {
    const message = "top_logprobs: it needs logprobs to be true.";
    throw new OutriderError("invalid_request", message, "top_logprobs");
  }
  return toGenerationRequest(body, [{ messages: body.messages }], {
    maxTokens: body.max_completion_tokens ?? body.max_tokens,
    topLogprobs: body.logprobs ? (body.top_logprobs ?? 0) : undefined,
    echo: false,
  });
}

function renderChunkChoice(delta: ChoiceDelta): ChatChunkChoice {
  const { index, commit, finishReason = null } = delta;
  const empty: ChatChunkChoice["delta"] = finishReason ? {} : { role: "assistant", content: "" };
  return {
    index,
    delta: commit ? { content: commit.text } : empty,
    logprobs: renderLogprobs(delta),
    finish_reason: finishReason,
  };
}

function renderLogprobs({ commit }: ChoiceDelta): ChatChunkChoice["logprobs"] {
  if (!commit?.logprobs) return null;
  const renderToken = ({ bytes, logprob }: TokenLogprob["top"][number]) => ({
    token: formatToken(bytes, ""),
    logprob,
    bytes,
  });
  const content = commit.logprobs.map((entry) => ({
    ...renderToken(entry),
    top_logprobs: entry.top.map(renderToken),
  }));
  return { content, refusal: null };
}
