/**
 * Writes the parts of a grammar in llguidance's dialect of Lark. Each function returns the body of
 * a rule, and quotes whatever a user wrote, so that it cannot add rules of its own.
 */
import { OutriderError } from "../protocol/errors.ts";
import { closeObjects, normalizeSchema, type Schema } from "./json-schema.ts";

/** The only whitespace is a space after each comma and colon, as chat templates write JSON. */
const JSON_STYLE = { whitespace_flexible: false, item_separator: ", ", key_separator: ": " };

/** JSON that is valid under `schema`. Throws an `OutriderError` that names any unsupported keyword. */
export function larkJson(schema: unknown, param: string): string {
  return embedSchema(normalizeSchema(schema, param));
}

/** As `larkJson`, but only with the keys that the schema declares: a tool has no use for others. */
export function larkArguments(schema: unknown, param: string): string {
  return embedSchema(closeObjects(normalizeSchema(schema, param)));
}

/** Exactly this text. It never matches a special token. */
export function larkString(text: string): string {
  return JSON.stringify(text.toWellFormed()).replaceAll("\x7f", "\\u007f");
}

/** Exactly this token. It is the only way to match a special one. */
export function larkToken(token: number): string {
  return `<[${token}]>`;
}

/** Any text, or none. */
export function larkAnyText(): string {
  return "/(?s:.+)/?";
}

/**
 * Any text, or none, up to where `marker` starts. The grammar must also allow `marker` next, as a
 * string of its own: the lexer takes the longest match, so a complete marker then ends the text.
 *
 * The text is made of runs that lack the marker's first character, and of incomplete markers. A
 * lazy lexeme would be simpler, but its masks visit every token and take 60 times as long.
 */
export function larkTextBefore(marker: string): string {
  const [first, ...rest] = Array.from(marker, escapeCharacter);
  const inner = rest.slice(0, -1);
  if (first === undefined || inner.includes(first))
    throw new RangeError(`The marker "${marker}" is empty, or repeats its first character.`);
  if (rest.length === 0) return `/[^${first}]+/?`;
  const incomplete = first + inner.reduceRight((tail, character) => `(${character}${tail})?`, "");
  return `(/[^${first}]+/ | /${incomplete}/)*`;
}

/** Text that matches the whole of a regular expression, in the syntax of Rust's `regex`. */
export function larkRegex(pattern: string): string {
  const escaped = pattern.replace(/\\?[/\n\r]|\\.|\\$/gs, (found) => {
    const character = found.at(-1)!;
    return "/\n\r".includes(character) ? escapeCharacter(character) : found;
  });
  // A backslash at the pattern's end meets the bracket, and so cannot escape the closing slash.
  return `/(?:${escaped})/`;
}

/** A user's own grammar, with its rules kept apart from ours. */
export function larkNested(grammar: string, param: string): string {
  const code = grammar.replace(/"(\\.|[^"\\\n])*"|(#|\/\/).*|\/(\\.|[^/\\])+\//g, "");
  let depth = 0;
  for (const [brace] of code.matchAll(/[{}]/g)) {
    depth += brace === "{" ? 1 : -1;
    if (depth < 0) break;
  }
  if (depth === 0) return `%lark {\n${grammar}\n}`;
  throw new OutriderError("invalid_request", `${param}: the grammar's braces do not match.`, param);
}

function embedSchema(schema: Schema): string {
  return `%json ${JSON.stringify({ ...schema, "x-guidance": JSON_STYLE })}`;
}

function escapeCharacter(character: string): string {
  return `\\x{${character.codePointAt(0)!.toString(16)}}`;
}
