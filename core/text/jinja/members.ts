/** Attributes, subscripts and slices, and the methods of strings, lists and dicts. */
import { capitalize, formatBraces, replace, split, splitLines, strip } from "./strings.ts";
import {
  type Callable,
  type Dict,
  isEqual,
  type Keywords,
  listItems,
  Namespace,
  Tuple,
  toList,
  toNumber,
  toText,
  unmark,
  type Value,
} from "./values.ts";

type Methods<T> = Record<string, (self: T, args: Value[], keywords: Keywords) => Value>;

const splitFrom =
  (end: "start" | "end"): Methods<string>[string] =>
  (text, [separator, limit], keywords) =>
    split(text, separator ?? keywords.get("sep"), limit ?? keywords.get("maxsplit"), end);

const alternatives = (value: Value): string[] =>
  Array.isArray(value) ? Array.from(value, toText) : [toText(value)];

/** Python counts code points, where JavaScript counts UTF-16 units. */
const toCodePoints = (text: string, at: number): number =>
  at < 0 ? -1 : [...text.slice(0, at)].length;

const STRING_METHODS: Methods<string> = {
  strip: (text, [characters]) => strip(text, characters, "both"),
  lstrip: (text, [characters]) => strip(text, characters, "start"),
  rstrip: (text, [characters]) => strip(text, characters, "end"),
  split: splitFrom("start"),
  rsplit: splitFrom("end"),
  splitlines: splitLines,
  partition(text, [separator]) {
    const [before, after] = split(text, separator, 1, "start");
    return Tuple.from([before, after === undefined ? "" : separator, after ?? ""]);
  },
  rpartition(text, [separator]) {
    const [before, after] = split(text, separator, 1, "end");
    return Tuple.from(after === undefined ? ["", "", before] : [before, separator, after]);
  },
  startswith: (text, [start]) => alternatives(start).some((one) => text.startsWith(one)),
  endswith: (text, [end]) => alternatives(end).some((one) => text.endsWith(one)),
  removeprefix: (text, [start]) =>
    text.startsWith(toText(start)) ? text.slice(toText(start).length) : text,
  removesuffix: (text, [end]) =>
    text.endsWith(toText(end)) ? text.slice(0, text.length - toText(end).length) : text,
  find(text, [part, start = 0]) {
    const skipped = [...text].slice(0, toNumber(start)).join("");
    return toCodePoints(text, text.indexOf(toText(part), skipped.length));
  },
  rfind: (text, [part]) => toCodePoints(text, text.lastIndexOf(toText(part))),
  count: (text, [part]) => text.split(toText(part)).length - 1,
  replace: (text, [old, replacement, count]) => replace(text, old, replacement, count),
  join: (text, [items]) => toList(items).map(toText).join(text),
  format: formatBraces,
  upper: (text) => text.toUpperCase(),
  lower: (text) => text.toLowerCase(),
  title: (text) => text.replace(/\p{L}+/gu, capitalize),
  capitalize,
  isdigit: (text) => /^\p{Nd}+$/u.test(text),
  isalpha: (text) => /^\p{L}+$/u.test(text),
  isalnum: (text) => /^[\p{L}\p{N}]+$/u.test(text),
  isspace: (text) => text !== "" && strip(text, null, "start") === "",
};

/** transformers forbids `append` and `pop`, but templates written for llama.cpp use them. */
const LIST_METHODS: Methods<Value[]> = {
  index: (list, [item]) => list.findIndex((one) => isEqual(one, item)),
  count: (list, [item]) => list.filter((one) => isEqual(one, item)).length,
  pop: (list, [at = -1]) => list.splice(toNumber(at), 1)[0],
  append(list, [item]) {
    list.push(item);
    return null;
  },
};

const DICT_METHODS: Methods<Dict> = {
  items: listItems,
  keys: (dict) => [...dict.keys()],
  values: (dict) => [...dict.values()],
  get: (dict, [key, fallback = null]) => (dict.has(key) ? dict.get(key) : fallback),
  copy: (dict) => new Map(dict),
};

function findMethod(value: Value, name: Value): Callable | undefined {
  const bind = <T>(methods: Methods<T>, self: T): Callable | undefined =>
    typeof name === "string" && Object.hasOwn(methods, name)
      ? (args, keywords) => methods[name]!(self, args, keywords)
      : undefined;
  if (typeof value === "string") return bind(STRING_METHODS, value);
  if (Array.isArray(value)) return bind(LIST_METHODS, value);
  return value instanceof Map ? bind(DICT_METHODS, value) : undefined;
}

function findItem(value: Value, key: Value): Value {
  if (value instanceof Map) return value.get(key);
  if (value instanceof Namespace) return value.attributes.get(key);
  if (typeof key !== "number") return undefined;
  if (typeof value === "string") return [...value].at(key);
  return Array.isArray(value) ? value.at(key) : undefined;
}

/** `value.name`: a method comes before an item of the same name. */
export function getAttribute(value: Value, name: Value): Value {
  return findMethod(unmark(value), name) ?? findItem(unmark(value), name);
}

/** `value[key]`: an item comes before a method of the same name. */
export function getItem(value: Value, key: Value): Value {
  const item = findItem(unmark(value), unmark(key));
  return item === undefined ? findMethod(unmark(value), key) : item;
}

export function getSlice(marked: Value, start: Value, stop: Value, stride: Value): Value {
  const value = unmark(marked);
  if (typeof value !== "string" && !Array.isArray(value)) return undefined;
  const items = toList(value);
  const step = toNumber(stride ?? 1);
  if (step === 0) throw new Error("A slice's step cannot be zero.");
  const [low, high] = step > 0 ? [0, items.length] : [-1, items.length - 1];
  const clamp = (bound: Value, fallback: number): number => {
    if (bound === undefined || bound === null) return fallback;
    const at = toNumber(bound);
    return Math.max(low, Math.min(high, at < 0 ? at + items.length : at));
  };
  const end = clamp(stop, step > 0 ? high : low);
  const chosen: Value[] = [];
  for (let at = clamp(start, step > 0 ? low : high); (end - at) * step > 0; at += step)
    chosen.push(items[at]);
  return typeof value === "string" ? chosen.join("") : chosen;
}
