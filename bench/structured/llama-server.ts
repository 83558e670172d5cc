/**
 * Asks llama-server for the call that Outrider would force. With `tool_choice: "required"` it lets
 * a model write text first, and a small one never stops. So it is given Outrider's prompt tokens,
 * and the grammar of the Hermes and generic formats in GBNF.
 */
import { closeObjects, normalizeSchema, type Schema } from "../../core/grammar/json-schema.ts";
import { ask, type Server } from "../peers/chat-client.ts";
import type { ToolCase } from "./cases.ts";
import type { Reply } from "./reply.ts";

interface Completion {
  content: string;
  tokens_predicted: number;
  stop_type: string;
}

const CALL = /^<tool_call>\n\{"name": "(.*?)", "arguments": (.*)\}\n<\/tool_call>$/s;
const JSON_RULES = String.raw`
value ::= object | array | string | number | boolean | null
object ::= "{" (string ": " value (", " string ": " value)*)? "}"
array ::= "[" (value (", " value)*)? "]"
string ::= "\"" ([^"\\\x00-\x1F\x7F] | "\\" (["\\bfnrt] | "u00" [01] [0-9a-fA-F]))* "\""
integer ::= "-"? ("0" | [1-9] [0-9]*)
number ::= integer ("." [0-9]+)? ([eE] [+-]? [0-9]+)?
boolean ::= "true" | "false"
null ::= "null"
`;

export async function requestCall(
  server: Server,
  { tools }: ToolCase,
  prompt: number[],
  maxTokens: number,
): Promise<Reply> {
  const request = { prompt, grammar: writeGbnf(tools), n_predict: maxTokens, temperature: 0 };
  const startedAt = performance.now();
  const { content, tokens_predicted, stop_type } = await ask<Completion>(
    server,
    "/completion",
    request,
  );
  const [, name, text] = CALL.exec(content) ?? [];
  return {
    content: "",
    calls: name === undefined ? [] : [{ name, arguments: text! }],
    isFinished: stop_type === "eos",
    tokens: tokens_predicted,
    steps: 0,
    ms: performance.now() - startedAt,
  };
}

/** It covers types, enums, items and properties. Bounds are left out, which only saves the peer work. */
function writeGbnf(tools: ToolCase["tools"]): string {
  const rules: string[] = [];
  const addRule = (body: string): string => `r${rules.push(`r${rules.length} ::= ${body}`) - 1}`;
  const writeValue = (schema: Schema): string => {
    const { type = "value", items, properties } = schema;
    if (Array.isArray(schema.enum))
      return addRule(schema.enum.map((value) => quote(JSON.stringify(value))).join(" | "));
    if (properties) return writeObject(schema);
    if (!items) return `(${[type].flat().join(" | ")})`;
    const item = writeValue(items as Schema);
    return addRule(`"[" (${item} (", " ${item})*)? "]"`);
  };
  const writeObject = ({ properties, required = [] }: Schema): string => {
    // What may follow, when no property has been written yet and when one has.
    let [first, later] = ['""', '""'];
    for (const [key, schema] of Object.entries(properties as Record<string, Schema>).reverse()) {
      const pair = addRule(`${quote(`${JSON.stringify(key)}: `)} ${writeValue(schema)} ${later}`);
      const isRequired = (required as string[]).includes(key);
      first = addRule(isRequired ? pair : `${pair} | ${first}`);
      later = addRule(isRequired ? `", " ${pair}` : `", " ${pair} | ${later}`);
    }
    return addRule(`"{" ${first} "}"`);
  };
  const calls = tools.map(({ function: { name, parameters } }) => {
    const head = `<tool_call>\n{"name": ${JSON.stringify(name)}, "arguments": `;
    return `${quote(head)} ${writeValue(closeObjects(normalizeSchema(parameters, "tools")))}`;
  });
  const root = `root ::= (${calls.join(" | ")}) ${quote("}\n</tool_call>")}`;
  return [root, ...rules, JSON_RULES].join("\n");
}

function quote(text: string): string {
  return JSON.stringify(text);
}
