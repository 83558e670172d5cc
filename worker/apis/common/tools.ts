/** Function tools and output schemas, which every API describes with the same parts. */
import { z } from "zod";
import {
  MAX_SCHEMA_LENGTH,
  MAX_TOOL_NAME_LENGTH,
  MAX_TOOLS,
  type Tool,
  type ToolChoice,
} from "../../../core/protocol/chat.ts";
import type { PromptRequest } from "../../../core/protocol/generation.ts";
import { jsonObject, optional, text } from "../../schema/fields.ts";
import { invalidField } from "../../schema/validate.ts";

/** A notice is also sent as a header, which must stay short. */
const MAX_NAMED_IN_NOTICE = 16;

export const toolName = text.min(1).max(MAX_TOOL_NAME_LENGTH);

export const functionFields = {
  name: toolName,
  description: optional(text),
  parameters: optional(jsonObject.describe("A JSON schema for the arguments.")),
  strict: optional(z.boolean().describe("Constrain every call to the schema.")),
};

/** A JSON schema that an answer must match. */
export const outputSchema = jsonObject.refine(
  (schema) => JSON.stringify(schema).length <= MAX_SCHEMA_LENGTH,
  `expected a schema of ${MAX_SCHEMA_LENGTH} characters at most`,
);

export function toTool(fields: z.infer<z.ZodObject<typeof functionFields>>): Tool {
  const { name, description, parameters, strict } = fields;
  return { name, description, parameters: parameters && JSON.stringify(parameters), strict };
}

/**
 * Checks tools and the choice among them. With `allowed`, the model is offered only those tools.
 * Without any tools, a request is a plain one, whatever its choice says.
 */
export function selectTools(
  all: Tool[],
  toolChoice: ToolChoice = "auto",
  allowed?: string[],
): Pick<PromptRequest, "tools" | "toolChoice"> {
  if (all.length > MAX_TOOLS) throw invalidField("tools", `expected ${MAX_TOOLS} at most`);
  const names = new Set<string>();
  for (const { name } of all) {
    if (name.length > MAX_TOOL_NAME_LENGTH)
      throw invalidField("tools", `"${name}" is over ${MAX_TOOL_NAME_LENGTH} characters`);
    if (names.has(name)) throw invalidField("tools", `two are named "${name}"`);
    names.add(name);
  }
  const named = typeof toolChoice === "object" ? [toolChoice.name] : (allowed ?? []);
  const missing = named.find((name) => !names.has(name));
  if (missing) throw invalidField("tool_choice", `"${missing}" is not among the tools`);

  const tools = allowed ? all.filter(({ name }) => allowed.includes(name)) : all;
  if (tools.length > 0) return { tools, toolChoice };
  if (toolChoice !== "required") return {};
  throw invalidField("tool_choice", "it requires a call, but there is no function tool");
}

/** Tells the client which of its tools the model was not offered. */
export function describeOmittedTools(types: string[]): string[] {
  if (types.length === 0) return [];
  const names = [...new Set(types)].slice(0, MAX_NAMED_IN_NOTICE).join(", ");
  return [`This server offers only the tools that you define, and left out: ${names}.`];
}
