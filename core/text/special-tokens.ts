/**
 * Finds special tokens and other markers in text. Those that a chat template writes become token
 * ids, while the same characters in a user's message stay text.
 */
import type { Escape } from "./chat/conversation.ts";

/** A run of plain text, or a token's id. */
export type Piece = string | number;

/** A token that was added to the vocabulary, and is matched by its name. */
export interface AddedToken {
  id: number;
  name: string;
  isSpecial: boolean;
}

/** Most markers start so, and ordinary text never does. */
const MARKER_START = "<[|｜]";
/** A tag that a template may look for in a message, such as `<think>` or `[FINAL ANSWER]`. */
const TAG = /<[^<>\n]{1,40}>|\[\/?[A-Z_ ]{1,40}\]/gu;
/** Templates compare words and trim white space, so those cannot be protected wherever they occur. */
const LEADING_SYMBOL = /^[^\p{L}\p{N}\s]/u;

/**
 * Whether a token may mark a role or a call. Many that do, such as `<tool_call>` and `<｜User｜>`,
 * are not flagged as special. Other added tokens, such as runs of spaces, are ordinary text.
 */
export function isMarkup({ name, isSpecial }: AddedToken): boolean {
  return name !== "" && (isSpecial || /^[<[\]｜]\S.*\S$/.test(name));
}

export class SpecialTokens {
  readonly #ids: ReadonlyMap<string, number>;
  readonly #names: RegExp;
  /** Put after the first character of a marker in a user's text, while a template runs. */
  readonly #secret = newSecret();
  /** Matches the first character of each marker that a user, or an assistant, may not write. */
  readonly #forbidden: { user: RegExp; assistant: RegExp };

  /**
   * A token that is not special is a marker only if `templateText` or `answerText` has it: Gemma has
   * tokens for HTML's tags too. `answerText` has the markers that the model itself writes.
   */
  constructor(tokens: readonly AddedToken[], templateText: string, answerText: string) {
    this.#ids = new Map(tokens.map(({ name, id }) => [name, id]));
    this.#names = new RegExp(`(${matchAny(tokens)})(?!${this.#secret})`);
    const isAnswers = ({ name }: AddedToken): boolean => answerText.includes(name);
    const markers = tokens.filter(
      (one) => one.isSpecial || templateText.includes(one.name) || isAnswers(one),
    );
    // A template that cuts "/think" out of "</think|im_end|>" would make a marker. So every symbol
    // that can start one is protected, unless it starts an ordinary token or a tag.
    const symbols = new Set(markers.flatMap(({ name }) => name.match(LEADING_SYMBOL) ?? []));
    const start = matchAny(Array.from(symbols, (name) => ({ name })));
    const tags = new Set(`${templateText}\n${answerText}`.match(TAG));
    const ordinary = [
      ...tokens.filter((one) => !one.isSpecial),
      ...Array.from(tags, (name) => ({ name })),
    ];
    const forbidden = `(?=${MARKER_START}|${matchAny(markers)}|(?=${start})(?!${matchAny(ordinary)}))[^]`;
    this.#forbidden = {
      user: new RegExp(forbidden, "gu"),
      assistant: new RegExp(`(?!${matchAny(markers.filter(isAnswers))})${forbidden}`, "gu"),
    };
  }

  readonly protect: Escape = (text, isAssistantText) =>
    text.replace(this.#forbidden[isAssistantText ? "assistant" : "user"], `$&${this.#secret}`);

  /** Splits text at the tokens' names, except where `protect` has been applied to them. */
  split(text: string): Piece[] {
    const parts = text.split(this.#names);
    return parts.map((part, i) => (i % 2 === 1 ? this.#ids.get(part)! : this.unprotect(part)));
  }

  unprotect(text: string): string {
    return text.replaceAll(this.#secret, "");
  }
}

/** A pattern that matches the longest of the tokens' names. */
export function matchAny(tokens: readonly { name: string }[]): string {
  const longestFirst = tokens.map(({ name }) => name).sort((a, b) => b.length - a.length);
  return (
    longestFirst.map((name) => name.replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&")).join("|") || "(?!)"
  );
}

/** It has digits only, so that a template cannot change it by escaping or by changing case. */
export function newSecret(): string {
  return crypto.getRandomValues(new Uint32Array(3)).join("");
}
