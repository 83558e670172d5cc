/** The grammar of arguments that a format writes one by one. */
import { normalizeSchema, type Schema } from "../../grammar/json-schema.ts";
import { larkArguments, larkJson, larkRegex } from "../../grammar/lark.ts";
import { asJsonObject } from "../../grammar/references.ts";
import { OutriderError } from "../../protocol/errors.ts";
import type { PairSyntax } from "./formats.ts";
import type { LarkRules } from "./lark-rules.ts";
import { describeParameter, listBranches } from "./parameter-types.ts";

/** What a tool's schema may say of its arguments as a whole. */
const ROOT_KEYWORDS = ["type", "properties", "required", "additionalProperties", "$defs"];
/** What an argument counts for besides its key and schema, since even an empty one has its rules. */
const ARGUMENT_LENGTH = 32;

/** The arguments, and the call's end. With no schema, they may be anything. */
export function writePairGrammar(
  rules: LarkRules,
  pairs: PairSyntax,
  callEnd: string,
  schema: Schema | undefined,
): string {
  const end = rules.literal(callEnd);
  const between = rules.literal(pairs.between);
  if (!schema) {
    const pair = rules.add(
      `${rules.literal(pairs.keyStart)} /[\\w.-]+/ ${writeAnyValue(rules, pairs)}`,
    );
    return `(${pair} (${between} ${pair})*)? ${end}`;
  }
  const root = normalizeSchema(schema, "tools");
  const ways = listBranches(root, root).map((branch) => {
    const unknown = Object.keys(branch).find((keyword) => !ROOT_KEYWORDS.includes(keyword));
    if (unknown !== undefined) {
      const message = `tools: the keyword "${unknown}" at # is not supported in this model's format for calls.`;
      throw new OutriderError("unsupported_parameter", message, "tools");
    }
    const properties = asJsonObject(branch.properties);
    const required = new Set(Array.isArray(branch.required) ? branch.required.map(String) : []);
    const keys = [...new Set([...Object.keys(properties), ...required])];
    // `first` matches the remaining arguments if none has been written yet, and `rest` if one has.
    let [first, rest] = [end, end];
    for (const key of (pairs.sortsKeys ? keys.sort() : keys).reverse()) {
      const property = Object.hasOwn(properties, key)
        ? properties[key]
        : branch.additionalProperties;
      rules.reserve(ARGUMENT_LENGTH + key.length);
      if (property === false) continue;
      const value = writeValue(rules, pairs, asJsonObject(property), root);
      const pair = rules.add(`${rules.literal(pairs.keyStart + key.toWellFormed())} (${value})`);
      first = rules.add(required.has(key) ? `${pair} ${rest}` : `${pair} ${rest} | ${first}`);
      rest = rules.add(`(${between} ${pair})${required.has(key) ? "" : "?"} ${rest}`);
    }
    return first;
  });
  return `(${ways.join(" | ")})`;
}

/** From `keyEnd` through `valueEnd`. */
function writeValue(rules: LarkRules, pairs: PairSyntax, property: Schema, root: Schema): string {
  const { keyEnd, jsonKeyEnd = keyEnd, valueEnd, quote = "" } = pairs;
  // Each argument is a grammar of its own, so one with a reference repeats the definitions.
  const schema = JSON.stringify(property).includes('"$ref"')
    ? { ...property, $defs: root.$defs }
    : property;
  rules.reserve(JSON.stringify(schema).length);
  const { types, raw } = describeParameter(property, root);
  const asJson = (json: string): string =>
    `${rules.literal(jsonKeyEnd)} ${json} ${rules.literal(valueEnd)}`;
  const close = quote + valueEnd;
  if (raw === undefined || close === "") {
    const write =
      "properties" in property && Object.keys(asJsonObject(property.properties)).length === 0
        ? larkJson
        : larkArguments;
    return asJson(rules.add(write(schema, "tools")));
  }
  const open = rules.literal(keyEnd + quote);
  const orNull =
    types.has("null") && (quote || pairs.jsonKeyEnd || Array.isArray(raw))
      ? ` | ${asJson('"null"')}`
      : "";
  if (Array.isArray(raw))
    return `${open} (${raw.map((text) => rules.literal(text.toWellFormed() + close)).join(" | ")})${orNull}`;
  const start = raw === "not-empty" ? larkRegex("[^\\n]") : "";
  return `${open} ${start} ${writeRawText(rules, close)}${orNull}`;
}

/** The parser also ends a value at a marker without its line feed, so the text may not hold one. */
function writeRawText(rules: LarkRules, close: string): string {
  return rules.add(rules.through(close.trimStart()));
}

function writeAnyValue(
  rules: LarkRules,
  { keyEnd, jsonKeyEnd, valueEnd, quote }: PairSyntax,
): string {
  const starts = [keyEnd, jsonKeyEnd ?? keyEnd].map((start) => rules.literal(start));
  if (valueEnd) return `(${starts.join(" | ")}) ${writeRawText(rules, valueEnd)}`;
  const quoted = quote ? ` | ${rules.literal(quote)} ${writeRawText(rules, quote)}` : "";
  return `${starts[0]} (${rules.add(larkJson({}, "tools"))}${quoted})`;
}
