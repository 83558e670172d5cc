/**
 * Finds special tokens in text. Those that a chat template writes become token ids, while the same
 * characters in a user's message stay text.
 */
import type { Message } from "../protocol/generation.ts";
import type { ChatTemplate } from "./chat-template.ts";

/** A run of plain text, or a special token's id. */
export type Piece = string | number;

export class SpecialTokens {
  readonly #ids: ReadonlyMap<string, number>;
  readonly #namesById: ReadonlyMap<number, string>;
  readonly #names: RegExp;
  /** A random marker that replaces special-token names in users' text while a template runs. */
  readonly #secret = newSecret();
  readonly #hidden = new RegExp(`${this.#secret}x([0-9]+)_`, "g");

  constructor(ids: ReadonlyMap<string, number>) {
    this.#ids = ids;
    this.#namesById = new Map([...ids].map(([name, id]) => [id, name]));
    const longestFirst = [...ids.keys()].sort((a, b) => b.length - a.length);
    this.#names = new RegExp(`(${longestFirst.map(escapeRegExp).join("|") || "(?!)"})`, "g");
  }

  /** Splits text at special tokens, treating every occurrence of a token's name as that token. */
  split(text: string): Piece[] {
    return text.split(this.#names).map((part, i) => (i % 2 === 1 ? this.#ids.get(part)! : part));
  }

  /** Renders a chat, and splits it only at the special tokens that the template itself wrote. */
  splitChat(template: ChatTemplate, messages: readonly Message[]): Piece[] {
    const hide = (text: string): string =>
      text.replace(this.#names, (name) => `${this.#secret}x${this.#ids.get(name)}_`);
    const reveal = (text: string): string =>
      text.replace(this.#hidden, (_, id: string) => this.#namesById.get(Number(id))!);
    const guarded = messages.map(({ role, content, name }) => ({
      role,
      content: hide(content),
      ...(name === undefined ? {} : { name: hide(name) }),
    }));
    const pieces = this.split(template.render(guarded));
    return pieces.map((piece) => (typeof piece === "string" ? reveal(piece) : piece));
  }
}

export function newSecret(): string {
  const bytes = crypto.getRandomValues(new Uint8Array(12));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

function escapeRegExp(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
}
