/** Jinja's binary operators and tests. */
import { formatPercent } from "./strings.ts";
import {
  compare,
  contains,
  escapeHtml,
  Float,
  Generated,
  isEqual,
  isNumber,
  Markup,
  toNumber,
  toText,
  typeName,
  unmark,
  type Value,
} from "./values.ts";

type Binary = (a: Value, b: Value) => Value;

/** Bounds `"a" * n` and `range(n)`, since a request's template options may choose `n`. */
const MAX_REPEATS = 100_000;

export function checkRepeats(count: number): number {
  if (count > MAX_REPEATS) throw new Error(`${count} repeats are more than ${MAX_REPEATS}.`);
  return Math.max(0, count);
}

const arithmetic =
  (operate: (a: number, b: number) => number): Binary =>
  (a, b) => {
    const result = operate(toNumber(a), toNumber(b));
    if (!Number.isFinite(result)) throw new Error("A division by zero, or an overflow.");
    const isFloat = a instanceof Float || b instanceof Float || !Number.isInteger(result);
    return isFloat ? new Float(result) : result;
  };

function add(a: Value, b: Value): Value {
  if (typeof a === "string" && typeof b === "string") return a + b;
  if (typeof unmark(a) === "string" && typeof unmark(b) === "string")
    return new Markup(escapeHtml(a) + escapeHtml(b));
  if (Array.isArray(a) && Array.isArray(b)) return [...a, ...b];
  if (isNumber(a) && isNumber(b)) return arithmetic((x, y) => x + y)(a, b);
  throw new Error(`Cannot add ${typeName(a)} and ${typeName(b)}.`);
}

function multiply(a: Value, b: Value): Value {
  if (isNumber(a)) return isNumber(b) ? arithmetic((x, y) => x * y)(a, b) : multiply(b, a);
  const count = checkRepeats(toNumber(b));
  return Array.isArray(a) ? Array.from({ length: count }, () => a).flat() : toText(a).repeat(count);
}

const remainder = arithmetic((a, b) => a - b * Math.floor(a / b));

const COMPARISONS: Record<string, Binary> = {
  "==": isEqual,
  "!=": (a, b) => !isEqual(a, b),
  "<": (a, b) => compare(a, b) < 0,
  "<=": (a, b) => compare(a, b) <= 0,
  ">": (a, b) => compare(a, b) > 0,
  ">=": (a, b) => compare(a, b) >= 0,
  in: (a, b) => contains(b, a),
};

export const OPERATORS: Record<string, Binary> = {
  ...COMPARISONS,
  "not in": (a, b) => !contains(b, a),
  "+": add,
  "-": arithmetic((a, b) => a - b),
  "*": multiply,
  "/": (a, b) => arithmetic((x, y) => x / y)(new Float(toNumber(a)), b),
  "//": arithmetic((a, b) => Math.floor(a / b)),
  "%": (a, b) => (typeof a === "string" ? formatPercent(a, b) : remainder(a, b)),
  "**": arithmetic((a, b) => a ** b),
  "~": (a, b) => toText(a) + toText(b),
};

const isString = (value: Value): boolean => typeof unmark(value) === "string";
const isIterable = (value: Value): boolean =>
  value === undefined || isString(value) || Array.isArray(value) || value instanceof Map;

const TESTS: Record<string, Binary> = {
  ...COMPARISONS,
  defined: (value) => value !== undefined,
  undefined: (value) => value === undefined,
  none: (value) => value === null,
  true: (value) => value === true,
  false: (value) => value === false,
  boolean: (value) => typeof value === "boolean",
  integer: (value) => typeof value === "number" || typeof value === "bigint",
  float: (value) => value instanceof Float,
  number: isNumber,
  string: isString,
  mapping: (value) => value instanceof Map,
  iterable: isIterable,
  sequence: (value) => isIterable(value) && !(value instanceof Generated),
  callable: (value) => typeof value === "function",
  lower: (value) => /^\P{Lu}*\p{Ll}\P{Lu}*$/u.test(toText(value)),
  upper: (value) => /^\P{Ll}*\p{Lu}\P{Ll}*$/u.test(toText(value)),
  odd: (value) => remainder(value, 2) === 1,
  even: (value) => remainder(value, 2) === 0,
  divisibleby: (value, divisor) => remainder(value, divisor) === 0,
  sameas: (a, b) => a === b,
};

const SYMBOLS: Record<string, string> = {
  eq: "==",
  equalto: "==",
  ne: "!=",
  lt: "<",
  lessthan: "<",
  le: "<=",
  gt: ">",
  greaterthan: ">",
  ge: ">=",
};

export function applyTest(name: string, value: Value, argument?: Value): boolean {
  const key = Object.hasOwn(SYMBOLS, name) ? SYMBOLS[name]! : name;
  if (!Object.hasOwn(TESTS, key)) throw new Error(`The test "${name}" is not supported.`);
  return TESTS[key]!(value, argument) === true;
}
