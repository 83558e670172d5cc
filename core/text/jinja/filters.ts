/** Jinja's filters, with `tojson` as transformers defines it. */
import { parseJson, writeJson } from "./json.ts";
import { getItem } from "./members.ts";
import { applyTest, checkRepeats, OPERATORS } from "./operators.ts";
import { capitalize, formatPercent, replace, splitLines, strip } from "./strings.ts";
import {
  compare,
  escapeHtml,
  Float,
  Generated,
  isNumber,
  isTrue,
  type Keywords,
  listItems,
  Markup,
  represent,
  Tuple,
  toList,
  toNumber,
  toText,
  typeName,
  unmark,
  type Value,
} from "./values.ts";

type Filter = (value: Value, args: Value[], keywords: Keywords) => Value;

/** Makes a filter whose arguments may be given by position or by these names. */
function named(names: string, filter: (value: Value, ...args: Value[]) => Value): Filter {
  const list = names.split(" ");
  return (value, args, keywords) =>
    filter(value, ...list.map((name, i) => (i < args.length ? args[i] : keywords.get(name))));
}

/** Follows a dotted path such as "function.name". */
function getPath(value: Value, path: Value): Value {
  if (path === undefined || path === null) return value;
  const keys = toText(path).split(".");
  return keys.reduce<Value>((at, key) => getItem(at, /^\d+$/.test(key) ? Number(key) : key), value);
}

function sortKey(item: Value, isCaseSensitive: Value, path: Value): Value {
  const key = getPath(item, path);
  return typeof key === "string" && !isTrue(isCaseSensitive) ? key.toLowerCase() : key;
}

function sort(value: Value, reverse: Value, isCaseSensitive: Value, path: Value): Value[] {
  const key = (item: Value): Value => sortKey(item, isCaseSensitive, path);
  return toList(value).sort((a, b) => compare(key(a), key(b)) * (isTrue(reverse) ? -1 : 1));
}

/** `map`, `select` and their relatives take anything false, None included, as an empty list. */
const listOrEmpty = (value: Value): Value[] => (isTrue(value) ? toList(value) : []);

function selecting(keeps: boolean, byAttribute: boolean): Filter {
  return (value, args) => {
    const [path, test, argument] = byAttribute ? args : [undefined, ...args];
    const passes = (item: Value): boolean =>
      test === undefined ? isTrue(item) : applyTest(toText(test), item, argument);
    return Generated.from(listOrEmpty(value).filter((one) => passes(getPath(one, path)) === keeps));
  };
}

function toItems(value: Value): Value[] {
  if (value instanceof Map) return listItems(value);
  if (value === undefined) return [];
  throw new Error(`Cannot list the items of ${typeName(value)}.`);
}

function parseNumber(value: Value): number | undefined {
  if (isNumber(value)) return toNumber(value);
  const number = toText(value).trim() === "" ? Number.NaN : Number(toText(value));
  return Number.isFinite(number) ? number : undefined;
}

const toIndent = (width: Value): string =>
  typeof width === "string" ? width : " ".repeat(checkRepeats(toNumber(width)));

const length: Filter = (value) => (Array.isArray(value) ? value : toList(value)).length;
const escapeFilter: Filter = (value) => new Markup(escapeHtml(value));
const withDefault = named("default_value boolean", (value, fallback = "", replacesFalse) =>
  value === undefined || (isTrue(replacesFalse) && !isTrue(value)) ? fallback : value,
);

/** Makes a filter of text, whose result is still markup if its input was. */
function onText(names: string, filter: (text: string, ...args: Value[]) => string): Filter {
  return named(names, (value, ...args) => {
    const text = filter(toText(value), ...args);
    return value instanceof Markup ? new Markup(text) : text;
  });
}

const FILTERS: Record<string, Filter> = {
  default: withDefault,
  d: withDefault,
  string: onText("", (text) => text),
  safe: (value) => new Markup(toText(value)),
  escape: escapeFilter,
  e: escapeFilter,
  tojson: named("ensure_ascii indent separators sort_keys", (value, ascii, indent, marks, sorts) =>
    writeJson(value, {
      ensureAscii: isTrue(ascii),
      indent: indent === undefined || indent === null ? undefined : toIndent(indent),
      separators: isTrue(marks) ? toList(marks).map(toText) : undefined,
      sortKeys: isTrue(sorts),
    }),
  ),
  // transformers lacks this one, but templates written for llama.cpp use it.
  from_json: (value) => parseJson(toText(value)),

  trim: onText("chars", (text, characters) => strip(text, characters, "both")),
  upper: onText("", (text) => text.toUpperCase()),
  lower: onText("", (text) => text.toLowerCase()),
  capitalize: onText("", capitalize),
  title: (value) => toText(value).replace(/[^-\s({[<]+/g, capitalize),
  replace: named("old new count", (value, old, next, count) =>
    replace(toText(value), old, next, count),
  ),
  format: (value, args, keywords) =>
    formatPercent(toText(value), keywords.size > 0 ? new Map(keywords) : Tuple.from(args)),
  indent: onText("width first blank", (text, width = 4, first, blank) => {
    const margin = toIndent(width);
    const isIndented = (line: string, i: number): boolean =>
      i === 0 ? isTrue(first) : line !== "" || isTrue(blank);
    return splitLines(`${text}\n`)
      .map((line, i) => (isIndented(line, i) ? margin + line : line))
      .join("\n");
  }),
  wordcount: (value) => toText(value).match(/[\p{L}\p{N}_]+/gu)?.length ?? 0,

  int: named("default", (value, fallback = 0) => {
    const number = parseNumber(value);
    return number === undefined ? fallback : Math.trunc(number);
  }),
  float: named("default", (value, fallback = new Float(0)) => {
    const number = parseNumber(value);
    return number === undefined ? fallback : new Float(number);
  }),
  abs: (value) => (toNumber(value) < 0 ? OPERATORS["-"]!(0, value) : value),
  round: named("precision", (value, digits = 0) =>
    value instanceof Float ? new Float(Number(value.value.toFixed(toNumber(digits)))) : value,
  ),

  length,
  count: length,
  list: toList,
  first: (value) => toList(value)[0],
  last: (value) => toList(value).at(-1),
  reverse: (value) =>
    typeof value === "string" ? [...value].reverse().join("") : toList(value).reverse(),
  items: (value) => Generated.from(toItems(value)),
  attr: (value, [name]) => getItem(value, name),
  join: named("d attribute", (value, separator, path) =>
    toList(value)
      .map((item) => toText(getPath(item, path)))
      .join(toText(separator)),
  ),
  sum: named("attribute start", (value, path, start = 0) =>
    toList(value).reduce((sum, item) => OPERATORS["+"]!(sum, getPath(item, path)), start),
  ),
  sort: named("reverse case_sensitive attribute", sort),
  dictsort: named("case_sensitive by reverse", (value, isCaseSensitive, by, reverse) =>
    sort(toItems(value), reverse, isCaseSensitive, by === "value" ? 1 : 0),
  ),
  min: named(
    "case_sensitive attribute",
    (value, cased, path) => sort(value, false, cased, path)[0],
  ),
  max: named("case_sensitive attribute", (value, cased, path) => sort(value, true, cased, path)[0]),
  unique: named("case_sensitive attribute", (value, isCaseSensitive, path) => {
    const seen = new Set<string>();
    const isFirst = (item: Value): boolean => {
      const key = sortKey(item, isCaseSensitive, path);
      const text = represent(isNumber(key) ? toNumber(key) : unmark(key));
      if (seen.has(text)) return false;
      seen.add(text);
      return true;
    };
    return Generated.from(toList(value).filter(isFirst));
  }),
  select: selecting(true, false),
  reject: selecting(false, false),
  selectattr: selecting(true, true),
  rejectattr: selecting(false, true),
  map: (value, [name, ...args], keywords) =>
    Generated.from(listOrEmpty(value), (item) => {
      if (name !== undefined) return applyFilter(toText(name), item, args, keywords);
      const found = getPath(item, keywords.get("attribute"));
      return found === undefined ? keywords.get("default") : found;
    }),
};

export function applyFilter(name: string, value: Value, args: Value[], keywords: Keywords): Value {
  if (Object.hasOwn(FILTERS, name)) return FILTERS[name]!(value, args, keywords);
  // syntax.ts turns a test with an argument into a filter.
  const [, not, test] = /^is (not )?(\w+)$/.exec(name) ?? [];
  if (test === undefined) throw new Error(`The filter "${name}" is not supported.`);
  return applyTest(test, value, args[0]) === !not;
}
