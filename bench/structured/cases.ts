/** Reads the files of schemas and tools, and words each line as a chat request. */
import { z } from "zod";
import { readJsonLines } from "../prompts.ts";

const jsonSchema = z.record(z.string(), z.unknown());

const schemaCase = z.object({
  schema: jsonSchema,
  tests: z.array(z.object({ valid: z.boolean(), data: z.unknown() })).default([]),
});

const toolCase = z.object({
  messages: z.array(z.unknown()).min(1),
  tools: z
    .array(z.looseObject({ function: z.looseObject({ name: z.string(), parameters: jsonSchema }) }))
    .min(1),
});

export type SchemaCase = z.infer<typeof schemaCase>;
export type ToolCase = z.infer<typeof toolCase>;

/** Only the start of a schema goes into its prompt, to keep prefill short. */
const PROMPTED_CHARACTERS = 600;

export function readSchemaCases(path: string): SchemaCase[] {
  return readJsonLines(path, schemaCase, "schemas");
}

export function readToolCases(path: string): ToolCase[] {
  return readJsonLines(path, toolCase, "requests");
}

/** Takes `count` cases at even intervals, since files are often sorted by kind. */
export function takeEvenly<T>(cases: readonly T[], count: number): T[] {
  const length = Math.min(count, cases.length);
  return Array.from({ length }, (_, i) => cases[Math.floor((i * cases.length) / length)]!);
}

export function askForJson({ schema }: SchemaCase): object {
  const content = `Write a short example of JSON for this schema: ${JSON.stringify(schema).slice(0, PROMPTED_CHARACTERS)}`;
  return {
    messages: [{ role: "user", content: content.toWellFormed() }],
    response_format: { type: "json_schema", json_schema: { name: "answer", schema, strict: true } },
  };
}

export function askForCall({ messages, tools }: ToolCase): object {
  return { messages, tools, tool_choice: "required", parallel_tool_calls: false };
}
