/** Reads tool calls in any format of the table. */
import { type Delta, MAX_TOOL_NAME_LENGTH, type Tool } from "../../protocol/chat.ts";
import type { AnswerSyntax } from "./answer-syntax.ts";
import type { ToolFormat } from "./formats.ts";
import { readParameterTypes } from "./parameter-types.ts";
import { isJsonText, type PairContext, readPairs } from "./read-pairs.ts";
import type { Reading, Scanner } from "./scanner.ts";

export interface CallRules {
  tools: readonly Tool[];
  /** The answer ends after this many. */
  maxCalls: number;
  /** Whether a grammar constrains calls of this tool. */
  isConstrained(tool: Tool): boolean;
}

/** A call as far as its name. In a JSON object, the arguments may have come first. */
interface Head {
  name: string;
  arguments?: string;
}

/** Keys that models put in a call's object, besides its name and arguments. */
const OTHER_KEYS = ["type", "id", "tool_call_id"];

export class CallReader {
  /** How many calls have begun. */
  count = 0;
  /** True once the last call that the request allows is complete. */
  isDone = false;
  readonly #scanner: Scanner;
  readonly #syntax: AnswerSyntax;
  readonly #format: ToolFormat & { trigger: string };
  readonly #rules: CallRules;
  readonly #emit: (delta: Delta) => void;
  /** For the tools that have been called. */
  readonly #types = new Map<Tool | undefined, PairContext["findType"]>();

  constructor(
    scanner: Scanner,
    syntax: AnswerSyntax,
    rules: CallRules,
    emit: (delta: Delta) => void,
  ) {
    this.#scanner = scanner;
    this.#syntax = syntax;
    this.#format = syntax.tools!;
    this.#rules = rules;
    this.#emit = emit;
  }

  /** Reads a run of calls. If none starts here, it reads nothing and returns false. */
  *readCalls(): Reading<boolean> {
    const scanner = this.#scanner;
    const { before, between, after, callEnd, trigger } = this.#format;
    let head = yield* scanner.attempt(this.#readHead(before));
    const hasCalls = head !== undefined;
    while (head) {
      this.#begin(head.name);
      yield* this.#readArguments(head);
      if (!(yield* scanner.accept(callEnd))) yield* scanner.attempt(this.#readLateEnd());
      this.isDone = !scanner.ending && this.count >= this.#rules.maxCalls;
      if (this.isDone) return true;
      head = yield* scanner.attempt(this.#readHead(between));
    }
    if (hasCalls) yield* scanner.accept(after);
    // What is left is the start of a call that has no name yet, and not content.
    if (scanner.ending === "cut-off" && (hasCalls || trigger !== "")) scanner.take(Infinity);
    return hasCalls;
  }

  /** Reads the JSON arguments of a call whose name came in a message's header. */
  *readNamedCall(name: string): Reading {
    this.#begin(name);
    yield* this.#readJsonArguments();
    this.isDone = !this.#scanner.ending && this.count >= this.#rules.maxCalls;
  }

  /** Small models close more braces than they opened. */
  *#readLateEnd(): Reading<boolean> {
    while (yield* this.#scanner.accept("}")) {
      if (yield* this.#scanner.accept(this.#format.callEnd)) return true;
    }
    return false;
  }

  #begin(name: string): void {
    this.#emit({ type: "call", index: this.count++, name });
  }

  readonly #write = (text: string): void => {
    this.#emit({ type: "arguments", index: this.count - 1, text: this.#syntax.restoreNames(text) });
  };

  *#readHead(lead: string | undefined): Reading<Head | undefined> {
    const scanner = this.#scanner;
    const { optionalStart, callStart, nameEnd, trigger } = this.#format;
    yield* scanner.accept(optionalStart);
    if (!(yield* scanner.accept(lead)) || !(yield* scanner.accept(callStart))) return undefined;
    const head =
      nameEnd === undefined ? yield* this.#readObjectHead() : yield* this.#readName(nameEnd);
    if (!head) return undefined;
    if (this.#findTool(head.name)) return head;
    // A call of an unknown tool is passed on, so that the client can correct the model. But where
    // nothing marks a call, it is more likely an answer in JSON.
    return trigger !== "" && /^[\p{L}\p{N}_.:/-]+$/u.test(head.name) ? head : undefined;
  }

  *#readName(nameEnd: string): Reading<Head | undefined> {
    const { pairs, callEnd, id } = this.#format;
    const ends = nameEnd === "" ? [pairs!.keyStart, callEnd] : [nameEnd];
    let text = "";
    const markers = ends.map((end) => end.trim());
    const found = yield* this.#scanner.readUntil(
      markers,
      (more) => {
        text += more;
      },
      2 * MAX_TOOL_NAME_LENGTH,
    );
    if (found === undefined) return undefined;
    yield* this.#scanner.accept(nameEnd);
    const idAt = id ? text.lastIndexOf(id.start) : -1;
    return { name: (idAt < 0 ? text : text.slice(0, idAt)).trim() };
  }

  *#readObjectHead(): Reading<Head | undefined> {
    if (!(yield* this.#scanner.accept("{"))) return undefined;
    let args: string | undefined;
    for (;;) {
      const key = yield* this.#readKey();
      if (key === undefined) return undefined;
      const isName = key === (this.#format.keys?.name ?? "name");
      if (!isName && !holdsArguments(key) && !OTHER_KEYS.includes(key)) return undefined;
      const value = yield* this.#readValue();
      if (holdsArguments(key)) args = value;
      if (!isName) continue;
      const name = parseString(value);
      return name === undefined ? undefined : { name, arguments: args };
    }
  }

  *#readArguments(head: Head): Reading {
    const { nameEnd, pairs, callEnd } = this.#format;
    if (nameEnd === undefined) return yield* this.#readObjectRest(head);
    if (!pairs) return yield* this.#readJsonArguments();
    const tool = this.#findTool(head.name);
    if (!this.#types.has(tool)) this.#types.set(tool, readParameterTypes(tool?.parameters));
    yield* readPairs({
      scanner: this.#scanner,
      pairs,
      callEnd,
      findType: this.#types.get(tool)!,
      isConstrained: tool !== undefined && this.#rules.isConstrained(tool),
      escape: (text) => JSON.stringify(this.#syntax.restoreNames(text)).slice(1, -1),
      write: this.#write,
    });
  }

  *#readObjectRest(head: Head): Reading {
    const scanner = this.#scanner;
    let hasArguments = head.arguments !== undefined;
    if (hasArguments) this.#write(normalizeArguments(head.arguments!));
    for (;;) {
      const key = yield* scanner.attempt(this.#readKey());
      if (key === undefined) break;
      if (holdsArguments(key) && !hasArguments) yield* this.#readJsonArguments();
      else yield* this.#readValue();
      hasArguments ||= holdsArguments(key);
    }
    if (!hasArguments && scanner.ending !== "cut-off") this.#write("{}");
    yield* scanner.accept("}");
  }

  *#readJsonArguments(): Reading {
    const scanner = this.#scanner;
    yield* scanner.skipSpace();
    if ((yield* scanner.peek()).startsWith("{")) return yield* scanner.readJson(this.#write);
    const value = yield* this.#readValue();
    if (scanner.ending !== "cut-off") this.#write(normalizeArguments(value));
  }

  *#readKey(): Reading<string | undefined> {
    yield* this.#scanner.accept(",");
    if (!(yield* this.#scanner.sees('"'))) return undefined;
    const key = parseString(yield* this.#readValue());
    return (yield* this.#scanner.accept(":")) ? key : undefined;
  }

  *#readValue(): Reading<string> {
    let text = "";
    yield* this.#scanner.readJson((more) => {
      text += more;
    });
    return text;
  }

  #findTool(name: string): Tool | undefined {
    return this.#rules.tools.find((tool) => tool.name === name);
  }
}

/** Models use either key, whichever their template shows. */
function holdsArguments(key: string): boolean {
  return key === "arguments" || key === "parameters";
}

function parseString(json: string): string | undefined {
  return json.startsWith('"') && isJsonText(json) ? JSON.parse(json) : undefined;
}

/** Some models write the arguments as a string of JSON, as the API does, or write null for none. */
function normalizeArguments(json: string): string {
  const text = parseString(json)?.toWellFormed() ?? json;
  return text === "" || text === "null" ? "{}" : text;
}
