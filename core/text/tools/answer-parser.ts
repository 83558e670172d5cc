/**
 * Separates an answer into reasoning, content and tool calls. It is given one token's text at a
 * time and has no other input, so replaying an answer's tokens restores its state.
 */
import type { AnswerStart } from "../../grammar/grammar.ts";
import type { Delta } from "../../protocol/chat.ts";
import type { AnswerSyntax } from "./answer-syntax.ts";
import type { ReasoningFormat } from "./formats.ts";
import { CallReader, type CallRules } from "./read-calls.ts";
import { type Reading, Scanner } from "./scanner.ts";

export interface ParseRules {
  syntax: AnswerSyntax;
  start: AnswerStart;
  /** Absent: calls are not looked for. */
  calls?: CallRules;
  /** The content follows a grammar, so a marker inside it is part of it. */
  isContentConstrained?: boolean;
}

const MAX_HEADER_LENGTH = 512;

export class AnswerParser {
  /** How many tokens there were up to the end of the reasoning. */
  reasoningTokens = 0;
  readonly #rules: ParseRules;
  readonly #scanner = new Scanner();
  readonly #calls: CallReader | undefined;
  readonly #reading: Reading;
  #deltas: Delta[] = [];
  #tokens = 0;
  #isReasoning = false;
  /** White space that is dropped if a marker follows it. */
  #space = "";
  /** Whether the text follows a marker, and has only been white space so far. */
  #followsMarker = false;
  #hasContent = false;

  constructor(rules: ParseRules) {
    this.#rules = rules;
    this.#calls =
      rules.calls &&
      new CallReader(this.#scanner, rules.syntax, rules.calls, (delta) => {
        if (delta.type === "call") this.#passMarker("content");
        this.#deltas.push(delta);
      });
    this.#reading = this.#read();
  }

  get callCount(): number {
    return this.#calls?.count ?? 0;
  }

  /** True once the answer has as many calls as the request allows. */
  get isDone(): boolean {
    return this.#calls?.isDone ?? false;
  }

  /** Takes a token's text, or its code from `AnswerSyntax`, and returns what that releases. */
  push(text: string): Delta[] {
    this.#tokens++;
    this.#scanner.push(text);
    return this.#resume();
  }

  /** Returns what was still held back. */
  end(ending: "complete" | "cut-off"): Delta[] {
    this.#scanner.ending = ending;
    return this.#resume();
  }

  #resume(): Delta[] {
    this.#deltas = [];
    this.#reading.next();
    if (this.#isReasoning) this.reasoningTokens = this.#tokens;
    return this.#deltas;
  }

  *#read(): Reading {
    const { reasoning } = this.#rules.syntax;
    if (reasoning?.channels) {
      yield* this.#readMessages(reasoning.channels);
    } else {
      if (reasoning) yield* this.#readReasoning(reasoning);
      yield* this.#readContent();
    }
    const isBesideCalls = this.#followsMarker && this.callCount > 0;
    if (!isBesideCalls && !this.#isReasoning)
      this.#emit("content", this.#dropLeadingLines("content", this.#space));
  }

  /** Reasoning counts only at the start of an answer, and calls inside it are not made. */
  *#readReasoning({ open, close }: ReasoningFormat): Reading {
    const { start } = this.#rules;
    if (start === "after-reasoning") return;
    if (start === "in-reasoning" || (yield* this.#scanner.accept(open))) {
      yield* this.#readText("reasoning", close);
    } else if (yield* this.#scanner.accept(close)) {
      this.#passMarker("content");
    }
  }

  *#readContent(): Reading {
    const [scanner, calls] = [this.#scanner, this.#calls];
    const trigger = this.#rules.syntax.tools?.trigger;
    const write = (text: string): void => this.#write("content", text);
    if (!calls || !trigger || this.#rules.isContentConstrained) {
      if (calls) yield* calls.readCalls();
      if (!this.isDone) yield* scanner.readUntil([], write);
      return;
    }
    while (!calls.isDone && (yield* scanner.readUntil([trigger], write)) !== undefined) {
      // Text that only looks like the start of a call stays text.
      if (!(yield* calls.readCalls())) write(scanner.take(trigger.length));
    }
  }

  /** Reads gpt-oss's messages. A header names the channel, and the recipient of a call. */
  *#readMessages({ headerEnd, messageEnd }: NonNullable<ReasoningFormat["channels"]>): Reading {
    const [scanner, { start, syntax }] = [this.#scanner, this.#rules];
    if (start !== "before-reasoning")
      yield* this.#readText(start === "in-reasoning" ? "reasoning" : "content", messageEnd);
    while (!this.isDone && (yield* scanner.peek()) !== "") {
      let text = "";
      const found = yield* scanner.readUntil(
        [headerEnd],
        (more) => {
          text += more;
        },
        MAX_HEADER_LENGTH,
      );
      const header = syntax.restoreNames(text);
      if (found === undefined) {
        if (scanner.ending && header.includes("<|")) return;
        this.#write("content", text);
        yield* this.#readText("content", messageEnd);
        continue;
      }
      scanner.take(found.length);
      const name = /\bto=(?:functions\.)?([^\s<]+)/.exec(header)?.[1];
      if (name !== undefined && this.#calls) yield* this.#calls.readNamedCall(name);
      else yield* this.#readText(header.includes("analysis") ? "reasoning" : "content", messageEnd);
    }
  }

  /** Reads text through the marker that ends it. */
  *#readText(type: "content" | "reasoning", end: string): Reading {
    this.#isReasoning = type === "reasoning";
    this.#followsMarker ||= this.#isReasoning;
    if ((yield* this.#scanner.readUntil([end], (text) => this.#write(type, text))) === undefined)
      return;
    this.#scanner.take(end.length);
    if (this.#isReasoning) this.reasoningTokens = this.#tokens;
    this.#isReasoning = false;
    this.#passMarker(type);
  }

  /** Line breaks beside a marker belong to the format. Spaces on the text's own line are kept. */
  #passMarker(type: "content" | "reasoning"): void {
    const isBlank = this.#followsMarker || (type === "content" && !this.#hasContent);
    if (!isBlank) this.#emit(type, this.#space.split(/\r?\n/, 1)[0]!);
    this.#space = "";
    this.#followsMarker = true;
  }

  #write(type: "content" | "reasoning", coded: string): void {
    const text = this.#rules.syntax.removeCodes(coded);
    const body = text.trimEnd();
    if (body === "") {
      this.#space += text;
      return;
    }
    this.#emit(type, this.#dropLeadingLines(type, this.#space + body));
    this.#space = text.slice(body.length);
    this.#followsMarker = false;
    this.#hasContent ||= type === "content";
  }

  /** Content on both sides of a call keeps a line break, so that its two parts do not run together. */
  #dropLeadingLines(type: "content" | "reasoning", text: string): string {
    const isStart = this.#followsMarker && !(type === "content" && this.#hasContent);
    return isStart ? text.replace(/^\s*\n/, "") : text;
  }

  #emit(type: "content" | "reasoning", text: string): void {
    if (text !== "") this.#deltas.push({ type, text });
  }
}
