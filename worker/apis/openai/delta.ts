/** What one output event adds to a choice, before either OpenAI API has formatted it. */
import type { Commit, FinishReason } from "../../../core/protocol/frames.ts";
import type { OutputEvent } from "../adapter.ts";

/** A delta with neither `echo` nor `commit` opens its choice or, with `finishReason`, ends it. */
export interface ChoiceDelta {
  index: number;
  /** A piece of the echoed prompt. `at` is the position of its first token. */
  echo?: NonNullable<Commit["echo"]> & { at: number };
  commit?: Commit;
  finishReason?: FinishReason;
  /** The length of the echoed prompt, which is added to the offsets of generated tokens. */
  echoLength?: number;
}

/** Turns a request's output events into deltas, remembering how long each choice's echo is. */
export class DeltaReader {
  readonly #echoLengths: number[] = [];

  read(index: number, event: OutputEvent): ChoiceDelta {
    const commit = event.type === "commit" ? event : undefined;
    const echo = event.type === "echo" ? event : event.echo && { ...event.echo, at: 0 };
    if (echo?.at === 0) this.#echoLengths[index] = echo.text.length;
    return { index, echo, commit, echoLength: this.#echoLengths[index] };
  }
}

export function deltaText({ echo, commit }: ChoiceDelta): string {
  return (echo?.text ?? "") + (commit?.text ?? "");
}

const strictUtf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/**
 * Returns a token's text, for log-probabilities. A token that is only part of a character is written
 * as `\x` escapes after `escapePrefix`, as OpenAI writes it.
 */
export function formatToken(bytes: number[], escapePrefix: string): string {
  try {
    return strictUtf8.decode(Uint8Array.from(bytes));
  } catch {
    return escapePrefix + bytes.map((byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("");
  }
}
