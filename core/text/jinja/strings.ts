/** Python's string operations. */
import { type Keywords, represent, SPACE, Tuple, toNumber, toText, type Value } from "./values.ts";

const IS_SPACE = new RegExp(`[${SPACE}]`);
const WORD = new RegExp(`[^${SPACE}]+`, "g");

/** Removes `characters`, or white space if there are none, from the chosen ends. */
export function strip(text: string, characters: Value, ends: "start" | "end" | "both"): string {
  const strips = (character: string): boolean =>
    typeof characters === "string" ? characters.includes(character) : IS_SPACE.test(character);
  let [start, end] = [0, text.length];
  while (ends !== "end" && start < end && strips(text[start]!)) start++;
  while (ends !== "start" && start < end && strips(text[end - 1]!)) end--;
  return text.slice(start, end);
}

/** Splits at most `limit` times, from the given end. Without a separator, it splits into words. */
export function split(
  text: string,
  separator: Value,
  limit: Value,
  from: "start" | "end",
): string[] {
  const most = limit === undefined ? -1 : toNumber(limit);
  if (typeof separator !== "string") {
    const words = [...text.matchAll(WORD)];
    const parts = words.map(([word]) => word);
    if (most < 0 || most >= words.length) return parts;
    if (from === "start") return [...parts.slice(0, most), text.slice(words[most]!.index)];
    const last = words.at(-most - 1)!;
    return [text.slice(0, last.index + last[0].length), ...parts.slice(words.length - most)];
  }
  const parts = text.split(separator);
  if (most < 0 || most >= parts.length) return parts;
  if (from === "start") return [...parts.slice(0, most), parts.slice(most).join(separator)];
  const cut = parts.length - most;
  return [parts.slice(0, cut).join(separator), ...parts.slice(cut)];
}

export function splitLines(text: string): string[] {
  // biome-ignore lint/suspicious/noControlCharactersInRegex: Python ends lines at these too.
  const lines = text.split(/\r\n|[\n-\r\x1c-\x1e\x85\u2028\u2029]/);
  return lines.at(-1) === "" ? lines.slice(0, -1) : lines;
}

export function replace(text: string, old: Value, replacement: Value, count: Value): string {
  return split(text, toText(old), count ?? undefined, "start").join(toText(replacement));
}

export function capitalize(text: string): string {
  return text.toLowerCase().replace(/^./u, (first) => first.toUpperCase());
}

/** `str.format`, with automatic, numbered and named fields. */
export function formatBraces(text: string, args: readonly Value[], keywords: Keywords): string {
  let next = 0;
  return text.replace(/\{\{|\}\}|\{([^{}]*)\}/g, (match, field: string | undefined) => {
    if (field === undefined) return match[0]!;
    const [, name, conversion, spec] = /^(\w*)(![rs])?(?::(\.\d+f|[sd]?))?$/.exec(field) ?? [];
    if (name === undefined) throw new Error(`The format field "${match}" is not supported.`);
    const value = /^\d*$/.test(name) ? args[name ? Number(name) : next++] : keywords.get(name);
    return convert(value, conversion === "!r" ? "r" : spec || "s");
  });
}

/** The `%` operator. */
export function formatPercent(text: string, values: Value): string {
  const args = values instanceof Tuple ? [...values] : [values];
  return text.replace(/%(?:\((\w+)\))?(\.\d+f|[sdifr%])/g, (_, name: string, spec: string) => {
    if (spec === "%") return "%";
    return convert(name && values instanceof Map ? values.get(name) : args.shift(), spec);
  });
}

function convert(value: Value, spec: string): string {
  if (spec === "s") return toText(value);
  if (spec === "r") return represent(value);
  if (spec.endsWith("f")) return toNumber(value).toFixed(Number(spec.slice(1, -1) || 6));
  return String(Math.trunc(toNumber(value)));
}

/** `strftime` in local time. Names are English in every locale, so that all backends agree. */
export function formatDate(format: string, date: Date): string {
  const name = (options: Intl.DateTimeFormatOptions): string =>
    date.toLocaleString("en-US", options);
  const pad = (number: number): string => String(number).padStart(2, "0");
  const fields: Record<string, () => string> = {
    Y: () => String(date.getFullYear()),
    y: () => pad(date.getFullYear() % 100),
    m: () => pad(date.getMonth() + 1),
    d: () => pad(date.getDate()),
    e: () => String(date.getDate()).padStart(2),
    H: () => pad(date.getHours()),
    I: () => pad(date.getHours() % 12 || 12),
    M: () => pad(date.getMinutes()),
    S: () => pad(date.getSeconds()),
    p: () => (date.getHours() < 12 ? "AM" : "PM"),
    B: () => name({ month: "long" }),
    b: () => name({ month: "short" }),
    A: () => name({ weekday: "long" }),
    a: () => name({ weekday: "short" }),
    F: () => formatDate("%Y-%m-%d", date),
    T: () => formatDate("%H:%M:%S", date),
    // transformers formats a time that has no zone.
    Z: () => "",
    z: () => "",
    "%": () => "%",
  };
  return format.replace(/%(-?)(.)/g, (match, unpadded: string, letter: string) => {
    const text = fields[letter]?.() ?? match;
    return unpadded ? text.replace(/^[0 ]/, "") : text;
  });
}
