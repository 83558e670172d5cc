/** Writes tool calls as a model would, for a template that cannot write them itself. */
import { writeJson } from "../jinja/json.ts";
import { type Dict, toText } from "../jinja/values.ts";
import type { PairSyntax, ToolFormat } from "./formats.ts";

export interface WrittenCall {
  name: string;
  arguments: Dict;
}

export function writeCalls(format: ToolFormat, calls: readonly WrittenCall[]): string {
  const { before = "", between = "", after = "", callStart, callEnd } = format;
  const written = calls.map((call, index) => callStart + writeBody(format, call, index) + callEnd);
  return before + written.join(between) + after;
}

function writeBody(
  { nameEnd, keys, id, pairs }: ToolFormat,
  call: WrittenCall,
  index: number,
): string {
  if (nameEnd === undefined) {
    const object: Dict = new Map().set(keys?.name ?? "name", call.name);
    return writeJson(object.set(keys?.arguments ?? "arguments", call.arguments));
  }
  const number = id?.start === ":" ? String(index) : makeShortId(index);
  const head = call.name + (id ? id.start + number : "") + nameEnd;
  return head + (pairs ? writePairs(pairs, call.arguments) : writeJson(call.arguments));
}

/** An id of nine letters and digits, which is the only kind that Mistral's templates take. */
export function makeShortId(index: number): string {
  return `call${String(index).padStart(5, "0")}`;
}

function writePairs(pairs: PairSyntax, args: Dict): string {
  const { keyStart, keyEnd, jsonKeyEnd = keyEnd, valueEnd, between = "", quote = "" } = pairs;
  const written = Array.from(args, ([key, value]) => {
    const isRaw = typeof value === "string" && (valueEnd !== "" || quote !== "");
    const text = isRaw ? keyEnd + quote + value + quote : jsonKeyEnd + writeJson(value);
    return keyStart + toText(key) + text + valueEnd;
  });
  return written.join(between);
}
