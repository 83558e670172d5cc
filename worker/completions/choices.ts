/** How each of the two routes words a piece of an answer. */
import type { Commit, TokenLogprob } from "../../core/protocol/frames.ts";
import type { ChatChoice, ChatDelta, TextChoice } from "../schema/responses.ts";
import type { OutputEvent } from "./answers.ts";

export type Ending = TextChoice["finish_reason"];

/** What one event adds to a choice. A piece with neither echo nor commit opens it, or ends it. */
export interface Piece {
  index: number;
  echo?: NonNullable<Commit["echo"]> & { at: number };
  commit?: Commit;
  ending?: Ending;
  /** The length of the echoed prompt, which comes before every offset. */
  echoLength?: number;
}

/** Turns the events of a request's answers into pieces. */
export class PieceReader {
  readonly #echoLengths: number[] = [];

  read(index: number, event: OutputEvent): Piece {
    const commit = event.type === "commit" ? event : undefined;
    const echo = event.type === "echo" ? event : event.echo && { ...event.echo, at: 0 };
    if (echo?.at === 0) this.#echoLengths[index] = echo.text.length;
    return { index, echo, commit, echoLength: this.#echoLengths[index] };
  }
}

export function textChoice(piece: Piece): TextChoice {
  const { index, ending = null } = piece;
  return { index, text: textOf(piece), logprobs: textLogprobs(piece), finish_reason: ending };
}

export function chatDelta(piece: Piece): ChatDelta {
  const { index, commit, ending = null } = piece;
  const empty: ChatDelta["delta"] = ending ? {} : { role: "assistant", content: "" };
  return {
    index,
    delta: commit ? { content: commit.text } : empty,
    logprobs: chatLogprobs(piece),
    finish_reason: ending,
  };
}

export function textOf({ echo, commit }: Piece): string {
  return (echo?.text ?? "") + (commit?.text ?? "");
}

export function textLogprobs({ echo, commit, echoLength = 0 }: Piece): TextChoice["logprobs"] {
  if (!echo?.logprobs && !commit?.logprobs) return null;
  const [echoed, own] = [echo?.logprobs ?? [], commit?.logprobs ?? []];
  const all = [...echoed, ...own];
  const nameOf = ({ bytes }: { bytes: number[] }): string => tokenName(bytes, "bytes:");
  // Nothing comes before a prompt's first token, so it has no probability.
  const isFirst = (entry: TokenLogprob): boolean => echo?.at === 0 && entry === echoed[0];
  const topOf = (entry: TokenLogprob): Record<string, number> =>
    Object.fromEntries([...entry.top, entry].map((one) => [nameOf(one), one.logprob]));
  return {
    tokens: all.map(nameOf),
    token_logprobs: all.map((entry) => (isFirst(entry) ? null : entry.logprob)),
    top_logprobs: all.map((entry) => (isFirst(entry) ? null : topOf(entry))),
    text_offset: [...echoed.map((e) => e.offset), ...own.map((e) => echoLength + e.offset)],
  };
}

export function chatLogprobs({ commit }: Piece): ChatChoice["logprobs"] {
  if (!commit?.logprobs) return null;
  const scored = ({ bytes, logprob }: TokenLogprob["top"][number]) => ({
    token: tokenName(bytes, ""),
    logprob,
    bytes,
  });
  const content = commit.logprobs.map((entry) => ({
    ...scored(entry),
    top_logprobs: entry.top.map(scored),
  }));
  return { content, refusal: null };
}

const strictUtf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** A token that is only part of a character is spelled in escapes, as OpenAI spells it. */
function tokenName(bytes: number[], prefix: string): string {
  try {
    return strictUtf8.decode(Uint8Array.from(bytes));
  } catch {
    return prefix + bytes.map((byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("");
  }
}
