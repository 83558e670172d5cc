/**
 * A model's formats, bound to its vocabulary. A marker that is a special token counts only as that
 * token: the same characters, written with other tokens, are text. So in the parser's input and in
 * the formats here, each such token is replaced by a code that decoded text can never contain.
 */
import type { AnswerStart } from "../../grammar/grammar.ts";
import type { Vocabulary } from "../../protocol/tokens.ts";
import {
  type FormatNames,
  findTrigger,
  listLiterals,
  REASONING_FORMATS,
  type ReasoningFormat,
  TOOL_FORMATS,
  type ToolFormat,
} from "./formats.ts";

/** Each code is this unpaired surrogate, and then one character that numbers the token. */
export const CODE_START = "\uD800";
const FIRST_NUMBER = 0x4e00;
const CODE = /(\uD800[\u4e00-\u4eff])/g;

/** Enough of a prompt's last tokens for any marker, and the white space after it. */
const TAIL_TOKENS = 64;

export class AnswerSyntax {
  readonly tools: (ToolFormat & { trigger: string }) | undefined;
  readonly reasoning: ReasoningFormat | undefined;
  readonly #codes = new Map<number, string>();
  readonly #tokens = new Map<string, { id: number; name: string }>();

  /** `specials` are the model's special tokens, by name. */
  constructor(names: FormatNames, specials: Iterable<[name: string, id: number]> = []) {
    const format: ToolFormat | undefined = names.tools && TOOL_FORMATS[names.tools];
    const tools = format && { ...format, trigger: findTrigger(format) };
    const reasoning = names.reasoning && REASONING_FORMATS[names.reasoning];
    const literals = listLiterals([tools, reasoning]).join("\0");
    for (const [name, id] of [...specials].sort(([a], [b]) => b.length - a.length)) {
      if (name.trim() === "" || !literals.includes(name)) continue;
      const code = CODE_START + String.fromCharCode(FIRST_NUMBER + this.#codes.size);
      this.#codes.set(id, code);
      this.#tokens.set(code, { id, name });
    }
    this.tools = this.#encodeAll(tools);
    this.reasoning = this.#encodeAll(reasoning);
  }

  /** The code of a special token that the formats use. */
  codeFor(token: number): string | undefined {
    return this.#codes.get(token);
  }

  /** Splits a marker into runs of text and ids of special tokens. */
  split(marker: string): (string | number)[] {
    const pieces = marker.split(CODE).filter((piece) => piece !== "");
    return pieces.map((piece) => this.#tokens.get(piece)?.id ?? piece);
  }

  restoreNames(text: string): string {
    return text.replace(CODE, (code) => this.#tokens.get(code)!.name);
  }

  removeCodes(text: string): string {
    return text.replace(CODE, "");
  }

  /** Decides from tokens alone, since they are all that a backend gets after a failover. */
  findStart(prompt: readonly number[], vocabulary: Vocabulary, isContinued: boolean): AnswerStart {
    if (!this.reasoning) return "after-reasoning";
    const { open, close, channels } = this.reasoning;
    // A message that is continued starts after the last special token that is not a marker.
    const startsTurn = (token: number): boolean =>
      vocabulary.isSpecial(token) && !this.#codes.has(token);
    const from = isContinued ? prompt.findLastIndex(startsTurn) + 1 : -TAIL_TOKENS;
    const decoder = new TextDecoder();
    const tail = prompt
      .slice(from)
      .map(
        (one) => this.#codes.get(one) ?? decoder.decode(vocabulary.bytesOf(one), { stream: true }),
      )
      .join("")
      .trimEnd();
    if (isContinued)
      return tail.lastIndexOf(open) > tail.lastIndexOf(close) ? "in-reasoning" : "after-reasoning";
    if (tail.endsWith(open)) return "in-reasoning";
    return tail.endsWith(close) && !channels ? "after-reasoning" : "before-reasoning";
  }

  #encodeAll<T>(value: T): T {
    if (typeof value === "string") {
      const tokens = [...this.#tokens];
      return tokens.reduce<string>(
        (text, [code, { name }]) => text.replaceAll(name, code),
        value,
      ) as T;
    }
    if (typeof value !== "object" || value === null) return value;
    return Object.fromEntries(Object.entries(value).map(([k, v]) => [k, this.#encodeAll(v)])) as T;
  }
}

const bound = new WeakMap<Vocabulary, AnswerSyntax>();

export function bindSyntax(vocabulary: Vocabulary): AnswerSyntax {
  let syntax = bound.get(vocabulary);
  if (syntax) return syntax;
  const decoder = new TextDecoder();
  const specials: [string, number][] = [];
  for (let token = 0; token < vocabulary.size; token++) {
    if (vocabulary.isSpecial(token))
      specials.push([decoder.decode(vocabulary.bytesOf(token)), token]);
  }
  syntax = new AnswerSyntax((vocabulary.formats ?? {}) as FormatNames, specials);
  bound.set(vocabulary, syntax);
  return syntax;
}
