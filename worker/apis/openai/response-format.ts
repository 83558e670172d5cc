/** `response_format`, and the other fields in which clients of other servers constrain an answer. */
import { z } from "zod";
import { MAX_SCHEMA_LENGTH, type ResponseFormat } from "../../../core/protocol/chat.ts";
import {
  flag,
  group,
  ignored,
  isObject,
  list,
  optional,
  supportedTypes,
  text,
  unsupported,
} from "../../schema/fields.ts";
import { invalidField, unsupportedField } from "../../schema/validate.ts";
import { outputSchema } from "../common/tools.ts";

const MAX_OPTIONS = 4096;

const jsonSchema = z.object({
  name: optional(text),
  description: optional(text),
  schema: optional(outputSchema),
  strict: optional(z.boolean().describe("The answer is constrained whatever this says.")),
});

export const responseFormat = supportedTypes(
  z.discriminatedUnion("type", [
    z.object({ type: z.literal("text") }),
    z.object({ type: z.literal("json_object") }),
    z.object({ type: z.literal("json_schema"), json_schema: jsonSchema }),
  ]),
  /^structural_tag$/,
);

/** llama-server and SGLang also take the schema beside `type`. An empty format is no format. */
export const responseFormatField = z.preprocess((value, context) => {
  if (!isObject(value)) return value;
  if (Object.keys(value).length === 0) return null;
  if (hasMisplacedSchema(value)) {
    const message = 'expected a schema in json_schema.schema, with the type "json_schema"';
    context.issues.push({ code: "custom", input: value, message });
  }
  const hasBareSchema = value.schema && !value.json_schema && value.type !== "text";
  return hasBareSchema ? { type: "json_schema", json_schema: value } : value;
}, optional(responseFormat));

/** Whether the format seems to have a schema, but would be read as asking for any object. */
function hasMisplacedSchema(format: Record<string, unknown>): boolean {
  const { type, schema, json_schema: inner } = format;
  if (!isObject(inner) || type === "text") return false;
  if (inner.schema) return type === "json_object";
  return Boolean(schema) || Object.keys(inner).some((key) => !Object.hasOwn(jsonSchema.shape, key));
}

const source = text.max(MAX_SCHEMA_LENGTH);
const schemaOrText = optional(z.union([outputSchema, source], "expected a schema"));
const options = optional(list(text, 0, MAX_OPTIONS));

export const constraintAliases = {
  structured_outputs: group({
    json: schemaOrText,
    json_object: flag(false),
    regex: optional(source),
    choice: options,
    grammar: optional(source.describe("In Lark's syntax.")),
    structural_tag: unsupported(""),
    whitespace_pattern: unsupported(""),
    disable_any_whitespace: unsupported(false),
    disable_additional_properties: unsupported(false),
    disable_fallback: ignored,
  }),
  guided_json: schemaOrText,
  guided_regex: optional(source),
  guided_choice: options,
  guided_grammar: optional(source),
  json_schema: schemaOrText,
  regex: optional(source),
  grammar: optional(source),
};

type Body = z.infer<z.ZodObject<typeof constraintAliases>> & {
  response_format?: z.infer<typeof responseFormat>;
};

/** Returns the constraint that the request sets, under whichever name. Two are refused. */
export function readResponseFormat(body: Body): ResponseFormat | undefined {
  const { json, json_object, regex, choice, grammar } = body.structured_outputs;
  const byField = {
    response_format: fromResponseFormat(body.response_format),
    "structured_outputs.json": fromSchema(json),
    "structured_outputs.json_object": json_object ? ANY_OBJECT : undefined,
    "structured_outputs.regex": fromRegex(regex),
    "structured_outputs.choice": fromOptions(choice),
    "structured_outputs.grammar": fromGrammar(grammar),
    guided_json: fromSchema(body.guided_json),
    guided_regex: fromRegex(body.guided_regex),
    guided_choice: fromOptions(body.guided_choice),
    guided_grammar: fromGrammar(body.guided_grammar),
    json_schema: fromSchema(body.json_schema),
    regex: fromRegex(body.regex),
    grammar: fromGrammar(body.grammar),
  };
  const [first, second] = Object.entries(byField).filter(([, format]) => format);
  if (!first) return undefined;
  const [field, format] = first;
  if (second) throw invalidField(second[0], `it cannot be used with ${field}`);
  checkFormat(field, format!);
  return format;
}

const ANY_OBJECT: ResponseFormat = { type: "json_object" };

function fromResponseFormat(format: Body["response_format"]): ResponseFormat | undefined {
  if (!format || format.type === "text") return undefined;
  return (format.type === "json_schema" && fromSchema(format.json_schema.schema)) || ANY_OBJECT;
}

function fromSchema(schema: object | string | undefined): ResponseFormat | undefined {
  if (!schema) return undefined;
  return { type: "json_schema", schema: isObject(schema) ? JSON.stringify(schema) : `${schema}` };
}

function fromRegex(pattern: string | undefined): ResponseFormat | undefined {
  return pattern ? { type: "regex", pattern } : undefined;
}

function fromOptions(choices: string[] = []): ResponseFormat | undefined {
  return fromRegex(choices.map((one) => one.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")).join("|"));
}

function fromGrammar(grammar: string | undefined): ResponseFormat | undefined {
  return grammar ? { type: "lark", grammar } : undefined;
}

function checkFormat(field: string, format: ResponseFormat): void {
  if (format.type === "regex" && format.pattern.length > MAX_SCHEMA_LENGTH)
    throw invalidField(field, `expected ${MAX_SCHEMA_LENGTH} characters at most`);
  if (format.type === "lark" && /^[ \t]*[\w-]+[ \t]*::=/m.test(format.grammar))
    throw unsupportedField(field, "GBNF is not supported. Send a Lark grammar or a JSON schema");
}
