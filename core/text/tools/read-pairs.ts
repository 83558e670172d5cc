/** Turns arguments that a format writes one by one into JSON text, as they arrive. */
import type { PairSyntax } from "./formats.ts";
import { jsonType, type ParameterType } from "./parameter-types.ts";
import { type OnText, type Reading, readWhole, type Scanner } from "./scanner.ts";

const MAX_KEY_LENGTH = 256;
const PYTHON_WORDS = new Map([
  ["True", "true"],
  ["False", "false"],
  ["None", "null"],
]);
const JSON_WORD = /^(true|false|null|-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?)$/;

export interface PairContext {
  scanner: Scanner;
  pairs: PairSyntax;
  callEnd: string;
  findType(key: string): ParameterType;
  /** Under a grammar, a string that cannot be constrained as raw text is written as JSON. */
  isConstrained: boolean;
  /** Escapes text for a JSON string, without the quotes. */
  escape(text: string): string;
  write: OnText;
}

/** Reads up to the end of the call. If the answer is cut off, the JSON is left incomplete too. */
export function* readPairs(context: PairContext): Reading {
  const { scanner, pairs, callEnd, write } = context;
  write("{");
  for (let count = 0; !(yield* scanner.sees(firstWord(callEnd))); count++) {
    const head = yield* scanner.attempt(readKey(context));
    if (!head) break;
    write(`${count > 0 ? ", " : ""}"${context.escape(head.key)}": `);
    if (pairs.valueEnd === "") yield* readLiteral(context);
    else yield* readRawValue(context, context.findType(head.key), head.isJson);
  }
  if (scanner.ending !== "cut-off") write("}");
}

const firstWord = (literal: string): string => literal.match(/\S+/)![0];

function* readKey({
  scanner,
  pairs,
}: PairContext): Reading<{ key: string; isJson: boolean } | undefined> {
  const { between, keyStart, keyEnd, jsonKeyEnd = keyEnd } = pairs;
  yield* scanner.accept(between);
  if (!(yield* scanner.accept(keyStart))) return undefined;
  let key = "";
  yield* scanner.readUntil(
    [firstWord(keyEnd)],
    (text) => {
      key += text;
    },
    MAX_KEY_LENGTH,
  );
  const isJson = !(yield* scanner.accept(keyEnd));
  if (isJson && !(yield* scanner.accept(jsonKeyEnd))) return undefined;
  // One line feed belongs to the format. Any more white space belongs to the value.
  if (keyEnd.endsWith("\n")) yield* scanner.acceptExactly("\n");
  return { key: key.trim(), isJson };
}

/** A string is passed on as it comes. Anything else is held, since its type depends on all of it. */
function* readRawValue(
  context: PairContext,
  { types, raw }: ParameterType,
  isJson: boolean,
): Reading {
  const { scanner, pairs, isConstrained, write } = context;
  const mayBeQuoted = isJson || (isConstrained && raw === undefined);
  const isText = pairs.jsonKeyEnd
    ? !isJson
    : !mayBeQuoted && types.size === 1 && types.has("string");
  if (isText) {
    write('"');
    yield* readRawText(context, (text) => write(context.escape(text)));
    if (scanner.ending !== "cut-off") write('"');
    return;
  }
  let text = "";
  yield* readRawText(context, (more) => {
    text += more;
  });
  if (scanner.ending === "cut-off")
    return write(types.has("string") ? `"${context.escape(text)}` : text.toWellFormed());
  const json = toJson(text, context);
  const type = json === undefined ? undefined : jsonType(JSON.parse(json));
  const fits = mayBeQuoted || !types.has("string") || (type !== "string" && types.has(type!));
  write(json !== undefined && fits ? json : `"${context.escape(text)}"`);
}

/** An end marker that is followed by neither an argument nor the call's end is part of the value. */
function* readRawText({ scanner, pairs, callEnd }: PairContext, onText: OnText): Reading {
  for (;;) {
    const marker = yield* scanner.readUntil([pairs.valueEnd, pairs.valueEnd.trimStart()], onText);
    if (marker === undefined) return;
    scanner.take(marker.length);
    const isEnd =
      (yield* scanner.sees(pairs.keyStart)) || (yield* scanner.sees(firstWord(callEnd)));
    if (isEnd || scanner.ending) return;
    onText(marker);
  }
}

/** Returns JSON as it is, and converts a Python literal, which some templates write. */
function toJson(raw: string, context: PairContext): string | undefined {
  const text = raw.trim();
  if (isJsonText(text)) return text;
  if (!PYTHON_WORDS.has(text) && !/^[[{]/.test(text)) return undefined;
  let json = "";
  const rest = readWhole(text, function* (scanner) {
    yield* readLiteral({
      ...context,
      scanner,
      write: (more) => {
        json += more;
      },
    });
    return yield* scanner.peek();
  });
  return rest === "" && isJsonText(json) ? json : undefined;
}

export function isJsonText(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Reads one value in JSON, in Python's syntax, or in Gemma's, whose keys have no quotes. */
function* readLiteral(context: PairContext): Reading {
  const { scanner, pairs, write } = context;
  const open: string[] = [];
  let previous = "";
  do {
    yield* scanner.skipSpace();
    const [next = ""] = yield* scanner.peek();
    if (next === "" || (open.length === 0 && ",:]})".includes(next))) {
      if (open.length === 0 && scanner.ending !== "cut-off") write("null");
      return;
    }
    if (pairs.quote && (yield* scanner.acceptExactly(pairs.quote))) {
      write('"');
      const quote = yield* scanner.readUntil([pairs.quote], (text) => write(context.escape(text)));
      if (quote === undefined) return;
      scanner.take(quote.length);
      write('"');
    } else if (next === '"' || next === "'") {
      yield* readQuoted(context, scanner.take(1));
    } else if ("[{(]}),:".includes(next)) {
      if ("[{(".includes(next)) open.push(next);
      if ("]})".includes(next)) open.pop();
      write(scanner.take(1).replace("(", "[").replace(")", "]").replace(/[,:]/, "$& "));
    } else {
      let text = "";
      yield* scanner.readUntil([..."]}),:"], (more) => {
        text += more;
      });
      const word = PYTHON_WORDS.get(text.trim()) ?? text.trim();
      const isKey = open.at(-1) === "{" && previous !== ":";
      write(!isKey && JSON_WORD.test(word) ? word : `"${context.escape(text.trim())}"`);
    }
    previous = next;
  } while (open.length > 0);
}

const HEX_DIGITS: Record<string, number> = { x: 2, U: 8 };

/** Reads the rest of a string in JSON's or Python's syntax. */
function* readQuoted({ scanner, escape: escapeText, write }: PairContext, quote: string): Reading {
  write('"');
  for (;;) {
    const marker = yield* scanner.readUntil([quote, "\\"], (text) => write(escapeText(text)));
    if (marker === undefined) return;
    scanner.take(1);
    if (marker === quote) return write('"');
    const [letter = ""] = yield* scanner.peek();
    if (letter !== "" && '"\\/bfnrtu'.includes(letter)) {
      write(`\\${scanner.take(1)}`);
    } else if (Object.hasOwn(HEX_DIGITS, letter)) {
      let code = scanner.take(1);
      while (code.length <= HEX_DIGITS[letter]! && /^[0-9a-f]/i.test(yield* scanner.peek()))
        code += scanner.take(1);
      const point = Number.parseInt(code.slice(1), 16);
      write(escapeText(point <= 0x10ffff ? String.fromCodePoint(point) : `\\${code}`));
    } else {
      write(letter === "'" ? scanner.take(1) : "\\\\");
    }
  }
}
