/** JSON as Python's `json` module reads and writes it. */
import { compare, Float, isNumber, represent, typeName, unmark, type Value } from "./values.ts";

const MAX_DEPTH = 128;
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[[\]{}]|[^\s,:[\]{}]+/g;

/**
 * Unlike `JSON.parse`, this keeps the order of keys that look like numbers, the digits of large
 * integers, and the difference between 1 and 1.0. Every string and key passes through `mapText`.
 */
export function parseJson(text: string, mapText = (text: string): string => text): Value {
  JSON.parse(text);
  const tokens = text.match(TOKEN)!;
  let at = 0;
  const read = (depth: number): Value => {
    if (depth > MAX_DEPTH) throw new Error(`It is nested more than ${MAX_DEPTH} levels deep.`);
    const token = tokens[at++]!;
    if (token !== "[" && token !== "{") return readScalar(token, mapText);
    const items: Value[] = [];
    while (tokens[at] !== "]" && tokens[at] !== "}") items.push(read(depth + 1));
    at++;
    if (token === "[") return items;
    return new Map(items.flatMap((key, i) => (i % 2 === 0 ? [[key, items[i + 1]] as const] : [])));
  };
  return read(0);
}

function readScalar(token: string, mapText: (text: string) => string): Value {
  const value = JSON.parse(token);
  if (typeof value === "string") return mapText(value);
  if (typeof value !== "number") return value;
  if (/[.eE]/.test(token)) return new Float(value);
  return Number.isSafeInteger(value) ? value + 0 : BigInt(token);
}

export interface JsonStyle {
  indent?: string;
  /** Between items, and after a key. */
  separators?: readonly string[];
  sortKeys?: boolean;
  ensureAscii?: boolean;
}

export function writeJson(root: Value, style: JsonStyle = {}): string {
  const { indent, sortKeys, ensureAscii } = style;
  const [comma, colon] = style.separators ?? [indent === undefined ? ", " : ",", ": "];
  const write = (marked: Value, margin: string): string => {
    const value = unmark(marked);
    if (typeof value === "string" || typeof value === "boolean" || value === null)
      return JSON.stringify(value);
    if (isNumber(value)) return represent(value).replace("inf", "Infinity");
    const inner = margin + (indent ?? "");
    const wrap = (open: string, items: string[], close: string): string =>
      items.length === 0 ? open + close : open + inner + items.join(comma + inner) + margin + close;
    if (Array.isArray(value))
      return wrap(
        "[",
        Array.from(value, (item) => write(item, inner)),
        "]",
      );
    if (!(value instanceof Map)) throw new Error(`Cannot write ${typeName(value)} as JSON.`);
    const keys = sortKeys ? [...value.keys()].sort(compare) : [...value.keys()];
    const members = keys.map((key) => {
      const name = JSON.stringify(typeof key === "string" ? key : write(key, ""));
      return name + colon + write(value.get(key), inner);
    });
    return wrap("{", members, "}");
  };
  const text = write(root, indent === undefined ? "" : "\n");
  if (!ensureAscii) return text;
  return text.replace(
    /[\x7f-\uffff]/g,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
