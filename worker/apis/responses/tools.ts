/** The Responses API's tools. Namespaces and custom tools are reduced to plain functions. */
import { z } from "zod";
import { MAX_TOOLS, type Tool } from "../../../core/protocol/chat.ts";
import type { PromptRequest } from "../../../core/protocol/generation.ts";
import { jsonObject, list, optional, supportedTypes, text } from "../../schema/fields.ts";
import {
  describeOmittedTools,
  functionFields,
  selectTools,
  toolName,
  toTool,
} from "../common/tools.ts";

/** Tools that OpenAI runs itself, or whose definitions only its own models know. */
const BUILT_IN =
  /^(web_search|file_search|tool_search|code_interpreter|image_generation|computer|mcp|local_shell|shell|apply_patch|programmatic_tool_calling)\w{0,40}$/;

const functionTool = z.object({ type: z.literal("function"), ...functionFields });
const customTool = z.object({
  type: z.literal("custom"),
  name: toolName,
  description: optional(text),
  format: optional(jsonObject),
});
const callableTool = z.discriminatedUnion("type", [functionTool, customTool]);
const namespaceTool = z.object({
  type: z.literal("namespace"),
  name: toolName,
  description: optional(text),
  tools: list(callableTool, 0, MAX_TOOLS),
});
const builtInTool = z.object({ type: z.literal("built_in"), name: z.string().regex(BUILT_IN) });

export const tool = z.preprocess(
  (value) => {
    const { type } = Object(value);
    return typeof type === "string" && BUILT_IN.test(type)
      ? { type: "built_in", name: type }
      : value;
  },
  z.discriminatedUnion("type", [functionTool, customTool, namespaceTool, builtInTool]),
);

const namedTool = z.object({
  type: z.enum(["function", "custom"]),
  name: toolName,
  namespace: optional(toolName),
});
const allowedTools = z.object({
  type: z.literal("allowed_tools"),
  mode: z.enum(["auto", "required"]),
  tools: list(supportedTypes(namedTool, BUILT_IN), 0, MAX_TOOLS),
});

export const toolChoice = z.union(
  [
    z.enum(["auto", "none", "required"]),
    supportedTypes(z.discriminatedUnion("type", [namedTool, allowedTools]), BUILT_IN),
  ],
  'expected "auto", "none", "required" or a function',
);

type SentTool = z.infer<typeof tool>;
type CallableTool = z.infer<typeof callableTool>;
export type OfferedTool = Exclude<SentTool, { type: "built_in" }>;

/** What a client knows a tool by. */
export interface ToolName {
  name: string;
  namespace?: string;
}

/** The name that the model sees. */
export function qualifyName({ name, namespace }: ToolName): string {
  return namespace ? `${namespace}__${name}` : name;
}

export function readTools(
  sent: SentTool[],
  choice: z.infer<typeof toolChoice>,
): { offered: OfferedTool[]; prompt: Partial<PromptRequest>; notices: string[] } {
  const offered = sent.filter((one) => one.type !== "built_in");
  const omitted = sent.flatMap((one) => (one.type === "built_in" ? one.name : []));
  const callables = listCallables(offered);
  const notices = describeOmittedTools(omitted);
  if (callables.some((one) => one.type === "custom" && one.format?.type === "grammar"))
    notices.push("The grammar of a custom tool is shown to the model, but is not enforced.");

  const all = callables.map(toFunction);
  if (typeof choice === "string") return { offered, notices, prompt: selectTools(all, choice) };
  const prompt =
    choice.type === "allowed_tools"
      ? selectTools(all, choice.mode, choice.tools.map(qualifyName))
      : selectTools(all, { name: qualifyName(choice) });
  return { offered, notices, prompt };
}

/** Lists the tools outside and inside namespaces. A namespace's description goes before its first. */
export function listCallables(tools: OfferedTool[]): (CallableTool & ToolName)[] {
  return tools.flatMap((one) => {
    if (one.type !== "namespace") return one;
    return one.tools.map((inner, i) => ({
      ...inner,
      namespace: one.name,
      description: joinParagraphs(i === 0 ? one.description : undefined, inner.description),
    }));
  });
}

/** A custom tool takes free text. To the model it is a function of one string. */
const CUSTOM_PARAMETERS = {
  type: "object",
  properties: { input: { type: "string" } },
  required: ["input"],
  additionalProperties: false,
};

export function wrapCustomInput(input: string): string {
  return JSON.stringify({ input });
}

/** Arguments that do not have the form above, as in a call that was cut off, are passed as they are. */
export function unwrapCustomInput(json: string): string {
  try {
    const { input } = JSON.parse(json);
    return typeof input === "string" ? input : json;
  } catch {
    return json;
  }
}

function toFunction(one: CallableTool & ToolName): Tool {
  const name = qualifyName(one);
  if (one.type === "function") return toTool({ ...one, name });
  const grammar = one.format?.definition;
  const rule = typeof grammar === "string" ? `The input's grammar:\n${grammar}` : undefined;
  const description = joinParagraphs(one.description, rule?.toWellFormed());
  return toTool({ name, description, parameters: CUSTOM_PARAMETERS, strict: undefined });
}

function joinParagraphs(...paragraphs: (string | undefined)[]): string | undefined {
  return paragraphs.filter(Boolean).join("\n\n") || undefined;
}
