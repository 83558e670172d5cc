/** The fields of a chat request that decide its prompt. /tokenize takes them too. */
import { z } from "zod";
import { MAX_TOOLS } from "../../../core/protocol/chat.ts";
import type { PromptRequest } from "../../../core/protocol/generation.ts";
import {
  flag,
  group,
  jsonObject,
  list,
  optional,
  supportedEnum,
  supportedTypes,
  unsupported,
  withSynonyms,
} from "../../schema/fields.ts";
import { invalidField } from "../../schema/validate.ts";
import {
  encodeTemplateKwargs,
  MAX_MESSAGES,
  reasoningEffort,
  templateKwargs,
} from "../common/prompt.ts";
import { functionFields, selectTools, toolName, toTool } from "../common/tools.ts";
import { messages, toMessage } from "./messages.ts";

export const tool = z.object({
  type: optional(supportedEnum(["function"], ["custom"])),
  function: z.object(functionFields),
});

const namedTool = z.object({ type: z.literal("function"), function: z.object({ name: toolName }) });
const allowedTools = z.object({
  type: z.literal("allowed_tools"),
  allowed_tools: z.object({
    mode: z.enum(["auto", "required"]),
    tools: list(namedTool, 0, MAX_TOOLS),
  }),
});

const toolChoice = z.union(
  [
    // Mistral's clients send "any".
    withSynonyms(z.enum(["auto", "none", "required"]), ["any", "required"]),
    supportedTypes(z.discriminatedUnion("type", [namedTool, allowedTools]), /^custom$/),
  ],
  'expected "auto", "none", "required" or a function',
);

/** Other servers' spellings of `reasoning_effort` and `chat_template_kwargs`. */
export const promptAliases = {
  reasoning: group({
    effort: optional(reasoningEffort),
    enabled: optional(z.boolean()),
    exclude: unsupported(false),
    max_tokens: unsupported(),
  }),
  thinking: optional(z.object({ type: z.enum(["enabled", "adaptive", "disabled"]) })),
  enable_thinking: optional(z.boolean()),
  documents: optional(list(jsonObject, 0, MAX_MESSAGES)),
};

export const promptFields = {
  messages,
  tools: optional(list(tool, 0, MAX_TOOLS)),
  tool_choice: optional(toolChoice),
  reasoning_effort: optional(reasoningEffort.describe('"none" switches reasoning off.')),
  chat_template_kwargs: templateKwargs,
  continue_final_message: flag(false).describe("The answer continues the last message."),
  add_generation_prompt: flag(true),
  add_special_tokens: flag(false).describe("Add the start token, which most templates write."),
  chat_template: unsupported(""),
  ...promptAliases,
};

type PromptBody = z.infer<z.ZodObject<typeof promptFields>>;

export function toPromptRequest(body: PromptBody): PromptRequest {
  const last = body.messages.at(-1)!;
  const continues = body.continue_final_message || last.prefix;
  if (continues && last.role !== "assistant")
    throw invalidField("continue_final_message", "the last message must be the assistant's");
  const documents = body.documents?.length ? body.documents : undefined;
  return {
    input: { messages: body.messages.map(toMessage) },
    ...readTools(body),
    templateKwargs: encodeTemplateKwargs({ documents, ...body.chat_template_kwargs }),
    reasoningEffort: readReasoningEffort(body),
    continueFinalMessage: continues || undefined,
    addGenerationPrompt: body.add_generation_prompt || continues ? undefined : false,
    addSpecialTokens: body.add_special_tokens || undefined,
  };
}

function readTools(body: PromptBody): ReturnType<typeof selectTools> {
  const { tools = [], tool_choice: choice } = body;
  const all = tools.map((one) => toTool(one.function));
  if (typeof choice !== "object") return selectTools(all, choice);
  if (choice.type === "function") return selectTools(all, choice.function);
  const allowed = choice.allowed_tools.tools.map((one) => one.function.name);
  return selectTools(all, choice.allowed_tools.mode, allowed);
}

function readReasoningEffort(body: PromptBody): string | undefined {
  const { reasoning, thinking } = body;
  const isOn =
    body.enable_thinking ?? reasoning.enabled ?? (thinking && thinking.type !== "disabled");
  if (isOn === false) return "none";
  return body.reasoning_effort ?? reasoning.effort ?? (isOn && "medium");
}
