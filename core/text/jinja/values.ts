/** A template's values, with Python's rules for truth, equality, order and printing. */

/** Python keeps 1.0 apart from 1, and prints it so. A plain number is always an integer. */
export class Float {
  readonly value: number;

  constructor(value: number) {
    this.value = value;
  }
}

/** Text from the `safe` filter. Adding a plain string to it escapes that string as HTML. */
export class Markup {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

/** An object with attributes only: a `namespace()`, or a loop's `loop`. */
export class Namespace {
  readonly attributes: Dict;

  constructor(attributes: Dict) {
    this.attributes = attributes;
  }
}

export class Tuple extends Array<Value> {}
/** What `map` and `select` return. In Python it is a generator, which is true even when empty. */
export class Generated extends Array<Value> {}

export type Dict = Map<Value, Value>;
export type Keywords = Map<string, Value>;
export type Callable = (args: Value[], keywords: Keywords) => Value;
/** `undefined` is Jinja's undefined value, and `null` is None. */
export type Value =
  | undefined
  | null
  | boolean
  | number
  | bigint
  | string
  | Float
  | Markup
  | Namespace
  | Value[]
  | Dict
  | Callable;

/** Python's white space, as a character class. It differs from JavaScript's `\s`. */
export const SPACE =
  "\\t-\\r\\x1c-\\x20\\x85\\xa0\\u1680\\u2000-\\u200a\\u2028\\u2029\\u202f\\u205f\\u3000";

export function typeName(value: Value): string {
  if (value === undefined) return "an undefined value";
  if (value === null) return "None";
  if (Array.isArray(value)) return "a list";
  if (value instanceof Map) return "a dict";
  return isNumber(value) ? "a number" : `a ${typeof value}`.replace("a o", "an o");
}

export function isNumber(value: Value): value is number | bigint | boolean | Float {
  return ["number", "bigint", "boolean"].includes(typeof value) || value instanceof Float;
}

export function toNumber(value: Value): number {
  if (!isNumber(value)) throw new Error(`Expected a number, and got ${typeName(value)}.`);
  return value instanceof Float ? value.value : Number(value);
}

export function unmark(value: Value): Value {
  return value instanceof Markup ? value.text : value;
}

export function isTrue(value: Value): boolean {
  if (Array.isArray(value)) return value instanceof Generated || value.length > 0;
  if (value instanceof Map) return value.size > 0;
  return value instanceof Float ? value.value !== 0 : Boolean(unmark(value));
}

export function toList(marked: Value): Value[] {
  const value = unmark(marked);
  if (value === undefined) return [];
  if (typeof value === "string" || Array.isArray(value)) return [...value];
  if (value instanceof Map) return [...value.keys()];
  throw new Error(`Cannot iterate over ${typeName(value)}.`);
}

export function listItems(dict: Dict): Value[][] {
  return Array.from(dict, (entry) => Tuple.from<Value>(entry));
}

export function isEqual(a: Value, b: Value): boolean {
  if (a === b) return true;
  if (typeof a === "string" && typeof b === "string") return false;
  if (isNumber(a) && isNumber(b)) return toNumber(a) === toNumber(b);
  if (Array.isArray(a) && Array.isArray(b))
    return a.length === b.length && a.every((item, i) => isEqual(item, b[i]));
  if (a instanceof Map && b instanceof Map)
    return a.size === b.size && [...a].every(([key, v]) => b.has(key) && isEqual(v, b.get(key)));
  return unmark(a) === unmark(b);
}

export function compare(a: Value, b: Value): number {
  if (typeof a === "string" && typeof b === "string") return a < b ? -1 : Number(a > b);
  if (!Array.isArray(a) || !Array.isArray(b)) return toNumber(a) - toNumber(b);
  const at = a.findIndex((item, i) => i < b.length && !isEqual(item, b[i]));
  return at < 0 ? a.length - b.length : compare(a[at], b[at]);
}

export function contains(container: Value, item: Value): boolean {
  const [whole, part] = [unmark(container), unmark(item)];
  if (whole instanceof Map) return whole.has(part);
  if (typeof whole !== "string") return toList(whole).some((one) => isEqual(one, part));
  if (typeof part !== "string") throw new Error(`Cannot look for ${typeName(part)} in a string.`);
  return whole.includes(part);
}

/** Python's `str`. */
export function toText(value: Value): string {
  if (typeof value === "string") return value;
  if (value instanceof Markup) return value.text;
  return value === undefined ? "" : represent(value);
}

/** Python's `repr`. */
export function represent(value: Value): string {
  if (typeof value === "string") return quote(value);
  if (typeof value === "boolean") return value ? "True" : "False";
  if (typeof value === "number" || typeof value === "bigint") return String(value);
  if (value === null) return "None";
  if (value instanceof Float) return formatFloat(value.value);
  if (value instanceof Markup) return `Markup(${quote(value.text)})`;
  if (value instanceof Map)
    return `{${Array.from(value, (entry) => entry.map(represent).join(": ")).join(", ")}}`;
  if (!Array.isArray(value)) return value === undefined ? "Undefined" : "<object>";
  const items = Array.from(value, represent).join(", ");
  return value instanceof Tuple ? `(${items}${value.length === 1 ? "," : ""})` : `[${items}]`;
}

export function escapeHtml(value: Value): string {
  if (value instanceof Markup) return value.text;
  const names: Record<string, string> = { "&": "amp", "<": "lt", ">": "gt" };
  return toText(value).replace(/[&<>'"]/g, (one) => `&${names[one] ?? `#${one.charCodeAt(0)}`};`);
}

function formatFloat(value: number): string {
  if (!Number.isFinite(value)) return String(value).replace("Infinity", "inf").toLowerCase();
  if (value === 0) return Object.is(value, -0) ? "-0.0" : "0.0";
  if (Math.abs(value) >= 1e16 || Math.abs(value) < 1e-4)
    return value.toExponential().replace(/e([+-])(\d)$/, "e$10$2");
  return Number.isInteger(value) ? `${value}.0` : String(value);
}

const ESCAPES: Record<string, string> = { "\n": "\\n", "\r": "\\r", "\t": "\\t", "\\": "\\\\" };

function quote(text: string): string {
  const mark = text.includes("'") && !text.includes('"') ? '"' : "'";
  const escaped = text.replace(/(?! )[\p{C}\p{Z}\\]/gu, (character) => {
    const code = character.codePointAt(0)!;
    const [letter, digits] = code < 0x100 ? ["x", 2] : code < 0x10000 ? ["u", 4] : ["U", 8];
    return ESCAPES[character] ?? `\\${letter}${code.toString(16).padStart(digits, "0")}`;
  });
  return mark + escaped.replaceAll(mark, `\\${mark}`) + mark;
}
