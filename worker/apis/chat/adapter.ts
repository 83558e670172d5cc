/** OpenAI's Chat Completions API. */
import { createCallId } from "../../../core/protocol/assistant-message.ts";
import { type Delta, listDeltas } from "../../../core/protocol/chat.ts";
import type { TokenLogprob } from "../../../core/protocol/frames.ts";
import { invalidField } from "../../schema/validate.ts";
import type { ApiAdapter, GenerationRequest, Reply } from "../adapter.ts";
import { type ChoiceDelta, formatToken } from "../openai/delta.ts";
import { errorBody, renderError } from "../openai/errors.ts";
import { type ChoiceFormat, renderStream, renderWhole } from "../openai/render.ts";
import { readMaxTokens, toGenerationRequest } from "../openai/request.ts";
import { MessageCollector } from "./message-collector.ts";
import { toPromptRequest } from "./prompt.ts";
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
  renderChunkChoices,
  renderLogprobs,
  createCollector: (reply) => new MessageCollector(reply),
};

export const chatAdapter: ApiAdapter<ChatRequest> = {
  name: "chat",
  path: "/v1/chat/completions",
  summary: "Answer a conversation",
  idPrefix: "chatcmpl-",
  schemas: { request: chatRequest, response: chatCompletion, chunk: chatChunk, error: errorBody },
  namesEvents: false,
  toRequest,
  renderStream: (reply, outputs) => renderStream(FORMAT, reply, outputs),
  renderWhole: (reply, outputs, reserve) => renderWhole(FORMAT, reply, outputs, reserve),
  renderError,
};

function toRequest(body: ChatRequest): GenerationRequest {
  if (body.top_logprobs && !body.logprobs)
    throw invalidField("top_logprobs", "it needs logprobs to be true");
  const { input, ...prompt } = toPromptRequest(body);
  return toGenerationRequest(body, [input], {
    ...prompt,
    maxTokens: readMaxTokens(body),
    topLogprobs: body.logprobs ? (body.top_logprobs ?? 0) : undefined,
    parallelToolCalls: body.parallel_tool_calls,
    separateReasoning: body.separate_reasoning && body.reasoning_format !== "none",
  });
}

/**
 * One step may end the reasoning, write content and open two calls. Each gets a chunk of its own,
 * because many clients read only one kind of delta, and one call, from a chunk.
 */
function renderChunkChoices(delta: ChoiceDelta, reply: Reply): ChatChunkChoice[] {
  const { index, commit, finishReason = null } = delta;
  const pieces = commit ? listDeltas(commit).map((one) => renderDelta(one, index, reply)) : [];
  if (pieces.length === 0) {
    pieces.push(commit ? { content: "" } : finishReason ? {} : { role: "assistant", content: "" });
  }
  return pieces.map((piece, i) => ({
    index,
    delta: piece,
    logprobs: i === 0 ? renderLogprobs(delta) : null,
    finish_reason: finishReason,
  }));
}

function renderDelta(delta: Delta, choice: number, reply: Reply): ChatChunkChoice["delta"] {
  switch (delta.type) {
    case "content":
      return { content: delta.text };
    case "reasoning":
      return { reasoning_content: delta.text };
    case "call": {
      const { index, name } = delta;
      const id = createCallId(reply.id, choice, index);
      return { tool_calls: [{ index, id, type: "function", function: { name, arguments: "" } }] };
    }
    case "arguments":
      return { tool_calls: [{ index: delta.index, function: { arguments: delta.text } }] };
  }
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
