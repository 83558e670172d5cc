/**
 * Reads text that is still arriving. Each reading method is a generator that yields when it needs
 * more, so a parser built on them reads as if the whole text were there.
 */
import { CODE_START } from "./answer-syntax.ts";

/** Yields to wait for input, and returns a `T`. */
export type Reading<T = void> = Generator<void, T>;
export type OnText = (text: string) => void;

export class Scanner {
  /** How the input ended: as the model chose, or at the token cap. */
  ending: "complete" | "cut-off" | undefined;
  #unread = "";
  /** What has been read since the outermost `attempt` began. */
  #undo = "";
  #attempts = 0;

  push(text: string): void {
    this.#unread += text;
  }

  take(length: number): string {
    const text = this.#unread.slice(0, length);
    this.#unread = this.#unread.slice(length);
    if (this.#attempts > 0) this.#undo += text;
    return text;
  }

  /** Waits for input, and returns all that is unread. It is empty only at the end. */
  *peek(): Reading<string> {
    while (this.#unread === "" && !this.ending) yield;
    return this.#unread;
  }

  /** Runs a reading, and puts back what it read if its result is false or undefined. */
  *attempt<T>(reading: Reading<T>): Reading<T> {
    const mark = this.#undo.length;
    this.#attempts++;
    const result = yield* reading;
    if (result === false || result === undefined) {
      this.#unread = this.#undo.slice(mark) + this.#unread;
      this.#undo = this.#undo.slice(0, mark);
    }
    if (--this.#attempts === 0) this.#undo = "";
    return result;
  }

  *skipSpace(): Reading {
    while (/^\s/.test(yield* this.peek())) this.take(this.#unread.search(/\S|$/));
  }

  /** Reads exactly `text` if it comes next. */
  *acceptExactly(text: string): Reading<boolean> {
    while (this.#unread.length < text.length && text.startsWith(this.#unread) && !this.ending)
      yield;
    if (!this.#unread.startsWith(text)) return false;
    this.take(text.length);
    return true;
  }

  /** Reads `literal` if it comes next, with any white space before it and in place of its own. */
  accept(literal = ""): Reading<boolean> {
    return this.attempt(this.#readWords(literal));
  }

  /** Whether `accept` would succeed. Nothing is read. */
  *sees(literal: string): Reading<boolean> {
    let isNext = false;
    const look = function* (scanner: Scanner): Reading {
      isNext = yield* scanner.#readWords(literal);
    };
    yield* this.attempt(look(this));
    return isNext;
  }

  /**
   * Passes on text up to the first of `markers`, and returns that marker, which is left unread.
   * Returns undefined at the end of the input, or once more than `limit` characters have passed.
   */
  *readUntil(
    markers: readonly string[],
    onText: OnText,
    limit = Infinity,
  ): Reading<string | undefined> {
    for (let passed = 0; passed <= limit; yield) {
      const { at, marker } = findMarker(this.#unread, markers, this.ending !== undefined);
      if (at > 0) onText(this.take(at));
      passed += at;
      if (passed > limit) break;
      if (marker !== undefined || this.ending) return marker;
    }
    return undefined;
  }

  /**
   * Passes on one JSON value as it is written. It is not checked, and ends early at a marker, so
   * that a missing brace does not swallow the rest of the answer.
   */
  *readJson(onText: OnText): Reading {
    yield* this.skipSpace();
    let [depth, isInString, isEscaped, isOver] = [0, false, false, false];
    while (!isOver) {
      const text = yield* this.peek();
      if (text === "") return;
      let at = 0;
      for (; at < text.length && !isOver; at++) {
        const character = text[at]!;
        if (isInString) {
          isInString = isEscaped || character !== '"';
          isEscaped = !isEscaped && character === "\\";
          isOver = !isInString && depth === 0;
        } else if (
          `<\`${CODE_START}`.includes(character) ||
          (depth === 0 && /[\s,\]}]/.test(character))
        ) {
          isOver = true;
          break;
        } else if (character === '"') isInString = true;
        else if ("[{".includes(character)) depth++;
        else if ("]}".includes(character)) isOver = --depth === 0;
      }
      if (at > 0) onText(this.take(at));
    }
  }

  *#readWords(literal: string): Reading<boolean> {
    for (const word of literal.match(/\S+/g) ?? []) {
      yield* this.skipSpace();
      if (!(yield* this.acceptExactly(word))) return false;
    }
    return true;
  }
}

/** Finds the first marker, or else where one may be starting, or else the end of the text. */
function findMarker(
  text: string,
  markers: readonly string[],
  isWhole: boolean,
): { at: number; marker?: string } {
  let first: { at: number; marker?: string } = { at: text.length };
  for (const marker of markers) {
    const at = text.indexOf(marker);
    if (at >= 0 && at < first.at) first = { at, marker };
  }
  if (isWhole) return first;
  const longest = Math.max(0, ...markers.map((marker) => marker.length));
  for (let at = Math.max(0, text.length - longest + 1); at < first.at; at++) {
    const tail = text.slice(at);
    if (markers.some((marker) => marker.startsWith(tail))) return { at };
  }
  return first;
}

/** Runs `read` on a text that is all there. */
export function readWhole<T>(text: string, read: (scanner: Scanner) => Reading<T>): T {
  const scanner = new Scanner();
  scanner.push(text);
  scanner.ending = "complete";
  return read(scanner).next().value as T;
}
