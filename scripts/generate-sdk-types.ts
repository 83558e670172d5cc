/**
 * Writes sdk/types.ts from the worker's schemas, by way of zod's JSON Schema output. The SDK cannot
 * import the schemas themselves, because it has no dependencies.
 */
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { z } from "zod";
import { message, toolCall } from "../worker/apis/chat/messages.ts";
import { promptAliases, tool } from "../worker/apis/chat/prompt.ts";
import * as chat from "../worker/apis/chat/schema.ts";
import * as completions from "../worker/apis/completions/schema.ts";
import { contentPart } from "../worker/apis/openai/content.ts";
import { otherServersFields } from "../worker/apis/openai/other-servers.ts";
import { sharedFields } from "../worker/apis/openai/request.ts";
import { usage } from "../worker/apis/openai/response.ts";
import { responseFormat } from "../worker/apis/openai/response-format.ts";
import * as requests from "../worker/schema/requests.ts";
import * as responses from "../worker/schema/responses.ts";
import { speculationCounts, speculationOptions, trace } from "../worker/schema/speculation.ts";

type JsonSchema = z.core.JSONSchema.JSONSchema;

/** One type of the SDK. Wherever its schema appears inside another, its name is printed. */
interface SdkType {
  schema: z.ZodType;
  /** The interface that it extends, whose fields are not repeated. */
  base?: string;
  /** Printed instead of `schema`, where the SDK allows less than the server does. */
  narrowTo?: z.ZodType;
  /** Fields, at any depth, that are required or optional whatever the schema says. */
  required?: string[];
  optional?: string[];
  /** Whether the fields in LEFT_OUT are left out. */
  isGenerationRequest?: boolean;
}

/**
 * Release 0.1's types know no calls, and a program that uses them counts on that: content is never
 * null, and there are two reasons to finish. So they stay narrow, and tools have types of their own.
 */
const {
  tools,
  tool_choice,
  parallel_tool_calls,
  messages: _,
  ...plainFields
} = chat.chatRequest.shape;
const { content, name, refusal, reasoning_content, prefix } = message.shape;
const role = z.enum(["system", "developer", "user", "assistant"]);
const plainMessage = z.object({ role, content, name, refusal, reasoning_content, prefix });
const toolResult = z.object({ role: z.literal("tool"), tool_call_id: z.string(), content });
const toolChatMessage = z.union([plainMessage, chat.answerMessage, toolResult]);

const { finish_reason } = completions.textChoice.shape;
const plainChoice = chat.chatChoice.extend({
  finish_reason,
  message: chat.answerMessage.omit({ tool_calls: true }).extend({ content: z.string() }),
});
const plainChunkChoice = chat.chatChunkChoice.extend({
  finish_reason,
  delta: chat.chatChunkChoice.shape.delta.omit({ tool_calls: true }),
});

/** The server reads null as an absent field, so these types leave null out. */
const REQUEST_TYPES: Record<string, SdkType> = {
  ModelParam: { schema: requests.modelQuery },
  TextPart: {
    schema: contentPart,
    narrowTo: z.object({ type: z.literal("text"), text: z.string() }),
  },
  Message: { schema: plainMessage, required: ["content"] },
  ToolResult: { schema: toolResult, required: ["content"] },
  ToolChatMessage: { schema: toolChatMessage },
  FunctionDefinition: { schema: tool.shape.function },
  Tool: { schema: tool, required: ["type"] },
  ResponseFormat: { schema: responseFormat },
  SpeculationParams: { schema: speculationOptions },
  SharedParams: {
    schema: z.object({ max_tokens: chat.chatRequest.shape.max_tokens, ...sharedFields }),
    base: "ModelParam",
    isGenerationRequest: true,
    required: ["content"],
  },
  CompletionParams: {
    schema: completions.completionRequest,
    base: "SharedParams",
    isGenerationRequest: true,
  },
  ChatOptions: { schema: z.object(plainFields), base: "SharedParams", isGenerationRequest: true },
  ChatParams: { schema: z.object({ messages: z.array(plainMessage) }), base: "ChatOptions" },
  ToolChatParams: {
    schema: z.object({
      messages: z.array(toolChatMessage),
      tools,
      tool_choice,
      parallel_tool_calls,
    }),
    base: "ChatOptions",
    required: ["tools"],
  },
  Lifetime: { schema: requests.sessionRequest },
  TokenParams: { schema: requests.tokenRequest, base: "Lifetime" },
  DocumentsParams: { schema: requests.documentsRequest, base: "ModelParam" },
};

/**
 * The server always sends the fields listed as `optional`. Release 0.1's types lack them, so requiring
 * them would break a program that builds such a value, as a test double does.
 */
const RESPONSE_TYPES: Record<string, SdkType> = {
  Usage: { schema: usage },
  Speculation: { schema: speculationCounts },
  Trace: { schema: trace },
  TokenLogprob: { schema: chat.tokenLogprob },
  TextChoice: { schema: completions.textChoice },
  Completion: { schema: completions.completion },
  CompletionChunk: { schema: completions.completionChunk },
  ChatCompletion: {
    schema: chat.chatCompletion.extend({ choices: z.array(plainChoice) }),
    optional: ["refusal"],
  },
  ChatChunk: {
    schema: chat.chatChunk.extend({ choices: z.array(plainChunkChoice) }),
    optional: ["refusal"],
  },
  ToolCall: { schema: toolCall },
  AnswerMessage: { schema: chat.answerMessage, optional: ["refusal"] },
  ToolChatCompletion: { schema: chat.chatCompletion, optional: ["refusal"] },
  ToolChatChunk: { schema: chat.chatChunk, optional: ["refusal"] },
  Model: { schema: responses.model, optional: ["object", "created", "owned_by"] },
  SessionState: { schema: responses.session, optional: ["object"] },
  SessionToken: { schema: responses.sessionToken, optional: ["object"] },
  DatastoreStats: { schema: responses.datastore, optional: ["object"] },
  AddedDocuments: { schema: responses.addedDocuments, base: "DatastoreStats" },
};

const TYPES = { ...REQUEST_TYPES, ...RESPONSE_TYPES };
/** The SDK sets `stream` itself, and has no use for other servers' spellings of a field. */
const LEFT_OUT = [
  "stream",
  ...Object.keys({ ...otherServersFields, ...promptAliases, ...chat.reasoningAliases }),
];

const HEADER = `/**
 * The API's requests and responses, with the names that they have on the wire.
 * Generated from the worker's schemas by scripts/generate-sdk-types.ts. Do not edit.
 */`;

const ROOT = new URL("..", import.meta.url);
export const SDK_TYPES_PATH = fileURLToPath(new URL("sdk/types.ts", ROOT));

/** Returns the text that sdk/types.ts should have. */
export function generateSdkTypes(): string {
  const source = [HEADER, ...Object.keys(TYPES).map(printInterface)].join("\n\n");
  const format = ["node_modules/@biomejs/biome/bin/biome", "format", "--stdin-file-path=types.ts"];
  return execFileSync(process.execPath, format, { cwd: ROOT, input: source, encoding: "utf8" });
}

function printInterface(name: string): string {
  const { base } = TYPES[name]!;
  const schema = toObjectSchema(name);
  if (!schema.properties)
    return `export type ${name} = ${printType({ ...schema, title: undefined }, name)};`;
  const inherited = base ? Object.keys(toObjectSchema(base).properties ?? {}) : [];
  const skipped = TYPES[name]!.isGenerationRequest ? [...inherited, ...LEFT_OUT] : inherited;
  const fields = printFields(schema, name, skipped);
  return `export interface ${name} ${base ? `extends ${base} ` : ""}{\n${fields}\n}`;
}

/** Returns a type's JSON Schema, in which each schema that has an SDK name has that as its `title`. */
function toObjectSchema(name: string): JsonSchema {
  const { schema, narrowTo = schema } = TYPES[name]!;
  const json = z.toJSONSchema(narrowTo, {
    io: "input",
    unrepresentable: "any",
    override({ zodSchema, jsonSchema }) {
      const title = Object.keys(TYPES).find((one) => (TYPES[one]!.schema as object) === zodSchema);
      if (title) jsonSchema.title = title;
    },
  });
  // A group of request fields is a union of an object and null.
  return json.anyOf?.[1]?.type === "null" ? json.anyOf[0]! : json;
}

/** `owner` names the interface that is being printed. */
function printFields(schema: JsonSchema, owner: string, skipped: string[] = []): string {
  const { required = [], optional = [] } = TYPES[owner]!;
  const fields = Object.entries(schema.properties ?? {}) as [string, JsonSchema][];
  const isRequired = (name: string): boolean =>
    [...required, ...(schema.required ?? [])].includes(name) && !optional.includes(name);
  return fields
    .filter(([name, field]) => hasEffect(field) && !skipped.includes(name))
    .map(([name, field]) => {
      const description = field.description ?? field.anyOf?.[0]?.description;
      const comment = description ? `\n/** ${description} */\n` : "";
      return `${comment}${name}${isRequired(name) ? "" : "?"}: ${printType(field, owner)};`;
    })
    .join("")
    .trim();
}

/** A field that the server ignores or does not support has no type in its schema. */
function hasEffect(field: JsonSchema): boolean {
  return field.type !== undefined || field.anyOf !== undefined;
}

function printType(schema: JsonSchema, owner: string): string {
  return listAlternatives(schema, owner).join(" | ");
}

/** Returns the members of the union that a schema stands for. Most schemas have one. */
function listAlternatives(schema: JsonSchema, owner: string): string[] {
  if (schema.title) return [schema.title];
  const members = schema.anyOf ?? schema.oneOf;
  if (members) return members.flatMap((one) => listAlternatives(one, owner));
  if (schema.const !== undefined) return [JSON.stringify(schema.const)];
  if (schema.enum) return schema.enum.map((value) => JSON.stringify(value));
  return [schema.type]
    .flat()
    .filter((type) => type !== "null" || owner in RESPONSE_TYPES)
    .map((type) => printSingleType(type, schema, owner));
}

function printSingleType(type: string | undefined, schema: JsonSchema, owner: string): string {
  switch (type) {
    case "string":
    case "number":
    case "boolean":
    case "null":
      return type;
    case "integer":
      return "number";
    case "array":
      // The formatter removes the parentheses where they are not needed.
      return `(${printType(schema.items as JsonSchema, owner)})[]`;
    case "object":
      if (schema.properties) return `{${printFields(schema, owner).replace(/^\/\*/, "\n/*")}}`;
      if (!schema.additionalProperties) return "Record<string, unknown>";
      return `Record<string, ${printType(schema.additionalProperties as JsonSchema, owner)}>`;
    default:
      throw new Error(`${owner} has a schema that cannot be printed: ${JSON.stringify(schema)}`);
  }
}

if (import.meta.main) writeFileSync(SDK_TYPES_PATH, generateSdkTypes());
