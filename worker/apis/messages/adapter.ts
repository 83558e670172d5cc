/** Anthropic's Messages API. */
import type { PromptRequest } from "../../../core/protocol/generation.ts";
import type { ApiAdapter, GenerationRequest } from "../adapter.ts";
import { dropBillingLine, encodeTemplateKwargs } from "../common/prompt.ts";
import { refuseTrace, toCommonRequest } from "../common/request.ts";
import { describeOmittedTools, selectTools, toTool } from "../common/tools.ts";
import { toMessages } from "./content.ts";
import { errorBody, renderError } from "./errors.ts";
import { renderStream, renderWhole } from "./render.ts";
import { type MessageRequest, message, messageEvent, messageRequest } from "./schema.ts";

/** The least `budget_tokens` that count as a medium and as a high effort. */
const MEDIUM_BUDGET = 2048;
const HIGH_BUDGET = 8192;

export const messagesAdapter: ApiAdapter<MessageRequest> = {
  name: "messages",
  path: "/v1/messages",
  summary: "Answer a conversation, in Anthropic's format",
  idPrefix: "msg_",
  schemas: { request: messageRequest, response: message, chunk: messageEvent, error: errorBody },
  namesEvents: true,
  toRequest,
  renderStream,
  renderWhole,
  renderError,
};

function toRequest(body: MessageRequest): GenerationRequest {
  refuseTrace(body.speculation);
  const { input, ...prompt } = toPromptRequest(body);
  const format = body.output_config.format ?? body.output_format;
  const omitted = body.tools.flatMap(({ type }) => (type === "custom" ? [] : type));
  return {
    ...toCommonRequest(body, [input], {
      ...prompt,
      maxTokens: body.max_tokens,
      stop: body.stop_sequences.filter(Boolean),
      parallelToolCalls: !body.tool_choice?.disable_parallel_tool_use,
      responseFormat: format && { type: "json_schema", schema: JSON.stringify(format.schema) },
      separateReasoning: true,
    }),
    notices: describeOmittedTools(omitted),
  };
}

export function toPromptRequest(body: MessageRequest): PromptRequest {
  const messages = body.messages.flatMap(toMessages);
  const system = dropBillingLine(body.system ?? "");
  if (system) messages.unshift({ role: "system", content: system });
  // A last message of the assistant's is the start of the answer, unless it is empty or has calls.
  const last = messages.at(-1)!;
  const isPrefill = last.role === "assistant" && !last.toolCalls;
  if (isPrefill && !last.content && messages.length > 1) messages.pop();
  return {
    input: { messages },
    ...readTools(body),
    reasoningEffort: readReasoningEffort(body),
    templateKwargs: encodeTemplateKwargs(body.chat_template_kwargs),
    continueFinalMessage: (isPrefill && last.content !== "") || undefined,
  };
}

function readTools({ tools, tool_choice: choice }: MessageRequest): ReturnType<typeof selectTools> {
  const all = tools
    .filter(({ type }) => type === "custom")
    .map((tool) => toTool({ ...tool, name: tool.name!, parameters: tool.input_schema }));
  if (choice?.type === "tool") return selectTools(all, { name: choice.name });
  return selectTools(all, choice?.type === "any" ? "required" : choice?.type);
}

/** Without `thinking` or an effort, the model's template decides. */
function readReasoningEffort({ thinking, output_config }: MessageRequest): string | undefined {
  if (thinking?.type === "disabled") return "none";
  if (output_config.effort || !thinking) return output_config.effort;
  const { budget_tokens: budget = MEDIUM_BUDGET } = thinking;
  return budget >= HIGH_BUDGET ? "high" : budget >= MEDIUM_BUDGET ? "medium" : "low";
}
