import {
  larkAnyText,
  larkRegex,
  larkString,
  larkTextBefore,
  larkToken,
} from "../../grammar/lark.ts";
import { MAX_SCHEMA_LENGTH } from "../../protocol/chat.ts";
import { OutriderError } from "../../protocol/errors.ts";
import type { AnswerSyntax } from "./answer-syntax.ts";

/** Refuses at once the tools whose grammar would only be refused after it had been written. */
const MAX_TOOL_SCHEMAS_LENGTH = 4 * MAX_SCHEMA_LENGTH;

/** Collects a grammar's rules, and writes a format's markers in Lark. */
export class LarkRules {
  readonly syntax: AnswerSyntax;
  readonly #names = new Map<string, string>();
  #schemasLength = 0;

  constructor(syntax: AnswerSyntax) {
    this.syntax = syntax;
  }

  /** Returns the name of a rule with this body. Tools that share a schema share its rule. */
  add(body: string): string {
    if (!this.#names.has(body)) this.#names.set(body, `r${this.#names.size}`);
    return this.#names.get(body)!;
  }

  /** Counts the characters of a tool's schema, or of a part of one, before they are worked on. */
  reserve(length: number): void {
    this.#schemasLength += length;
    if (this.#schemasLength <= MAX_TOOL_SCHEMAS_LENGTH) return;
    const message = `tools: the schemas of strict or forced tools can have ${MAX_TOOL_SCHEMAS_LENGTH} characters in all.`;
    throw new OutriderError("request_too_large", message, "tools");
  }

  finish(start: string): string {
    const rules = Array.from(this.#names, ([body, name]) => `${name}: ${body}\n`);
    return `start: ${start}\n${rules.join("")}`;
  }

  literal(marker = ""): string {
    return writePieces(this.syntax.split(marker));
  }

  /** Any text that lacks `marker`. */
  before(marker: string): string {
    const [first, second] = this.syntax.split(marker);
    if (typeof first !== "string" || second !== undefined) return larkAnyText();
    return larkTextBefore(cutAtRepeat(first)[0]);
  }

  /** Any text, and then `marker`. */
  through(marker: string): string {
    const [first, ...rest] = this.syntax.split(marker);
    if (typeof first !== "string") return `${larkAnyText()} ${this.literal(marker)}`;
    // A special token ends the text, so the text before it only has to end rightly.
    if (rest.length > 0) {
      const ending = first.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
      return `${larkRegex(`(?s:.*)${ending}`)} ${writePieces(rest)}`;
    }
    const [head, tail] = cutAtRepeat(first);
    return `${larkTextBefore(head)} ${writePieces([head, tail])}`;
  }
}

function writePieces(pieces: readonly (string | number)[]): string {
  return pieces
    .filter((piece) => piece !== "")
    .map((piece) => (typeof piece === "number" ? larkToken(piece) : larkString(piece)))
    .join(" ");
}

/** `larkTextBefore` takes no marker whose first character comes again. */
function cutAtRepeat(marker: string): [head: string, tail: string] {
  const at = marker.indexOf(marker[0]!, 1);
  return at < 0 ? [marker, ""] : [marker.slice(0, at), marker.slice(at)];
}
