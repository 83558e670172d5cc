/** OpenAI's Responses API. */
import type { Message, ResponseFormat } from "../../../core/protocol/chat.ts";
import type { Failure } from "../../../core/protocol/errors.ts";
import { invalidField } from "../../schema/validate.ts";
import type { ApiAdapter, GenerationRequest, StoredResponses } from "../adapter.ts";
import { renameParam } from "../common/errors.ts";
import { dropBillingLine, encodeTemplateKwargs } from "../common/prompt.ts";
import { refuseTrace, toCommonRequest } from "../common/request.ts";
import * as openai from "../openai/errors.ts";
import { readPrevious, resolveReferences } from "./history.ts";
import { toMessages } from "./input.ts";
import { RESPONSE_PREFIX } from "./output.ts";
import { renderStream, renderWhole } from "./render.ts";
import { type ResponseRequest, response, responseEvent, responseRequest } from "./schema.ts";
import { type OfferedTool, readTools } from "./tools.ts";

const PARAM_NAMES = new Map([
  ["messages", "input"],
  ["max_tokens", "max_output_tokens"],
  ["response_format", "text.format"],
  ["reasoning_effort", "reasoning.effort"],
]);

export const responsesAdapter: ApiAdapter<ResponseRequest> = {
  name: "responses",
  path: "/v1/responses",
  summary: "Create a response",
  idPrefix: RESPONSE_PREFIX,
  schemas: { request: responseRequest, response, chunk: responseEvent, error: openai.errorBody },
  namesEvents: true,
  toRequest,
  renderStream,
  renderWhole,
  renderError,
};

async function toRequest(
  body: ResponseRequest,
  stored: StoredResponses,
): Promise<GenerationRequest> {
  refuseTrace(body.speculation);
  const { offered, prompt, notices } = readTools(body.tools, body.tool_choice);
  const messages = await readMessages(body, stored);
  return {
    ...toCommonRequest(body, [{ messages }], {
      ...prompt,
      maxTokens: body.max_output_tokens,
      parallelToolCalls: body.parallel_tool_calls,
      responseFormat: toResponseFormat(body.text.format),
      reasoningEffort: body.reasoning.effort,
      templateKwargs: encodeTemplateKwargs(body.chat_template_kwargs),
      separateReasoning: true,
    }),
    store: body.store,
    cacheKey: body.prompt_cache_key,
    notices,
    repeated: repeatFields(body, offered),
  };
}

async function readMessages(body: ResponseRequest, stored: StoredResponses): Promise<Message[]> {
  const { input = [], instructions, previous_response_id: previous } = body;
  const added: Message[] =
    typeof input === "string"
      ? [{ role: "user", content: input }]
      : toMessages(await resolveReferences(stored, input));
  const messages = [...(previous ? await readPrevious(stored, previous) : []), ...added];
  if (instructions) messages.unshift({ role: "system", content: dropBillingLine(instructions) });
  if (messages.length === 0) throw invalidField("input", "expected text or at least one item");
  return messages;
}

function toResponseFormat(format: ResponseRequest["text"]["format"]): ResponseFormat | undefined {
  if (format.type === "json_schema")
    return { type: "json_schema", schema: JSON.stringify(format.schema) };
  return format.type === "json_object" ? { type: "json_object" } : undefined;
}

/** The request's fields as a response has them: with every default, and only the tools offered. */
function repeatFields(body: ResponseRequest, offered: OfferedTool[]): object {
  const withDefaults = (tool: OfferedTool): object => {
    if (tool.type === "namespace") return { ...tool, description: tool.description ?? "" };
    if (tool.type === "custom") return tool;
    return { ...tool, parameters: tool.parameters ?? null, strict: tool.strict ?? false };
  };
  return {
    instructions: body.instructions ?? null,
    previous_response_id: body.previous_response_id || null,
    store: body.store,
    max_output_tokens: body.max_output_tokens ?? null,
    temperature: body.temperature,
    top_p: body.top_p,
    tools: offered.map(withDefaults),
    tool_choice: body.tool_choice,
    parallel_tool_calls: body.parallel_tool_calls,
    text: { format: body.text.format },
    reasoning: { effort: body.reasoning.effort ?? null, summary: null },
    truncation: "disabled",
    metadata: body.metadata ?? {},
  };
}

/** In a stream, the fields stand both where OpenAI's schema has them and where its SDKs look. */
function renderError(failure: Failure, chunksSent?: number): object {
  const { error } = openai.renderError(renameParam(failure, PARAM_NAMES));
  if (chunksSent === undefined) return { error };
  return { ...error, type: "error", sequence_number: chunksSent, error };
}
