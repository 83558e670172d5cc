/**
 * Makes tokens final. This alone decides where an answer ends and what its text is. It works a
 * token at a time, so the result cannot depend on how many were accepted together.
 */
import type { TokenLogprob } from "../protocol/frames.ts";
import type { Scored, Vocabulary } from "../scheduler/model.ts";

export interface CommitRules {
  maxTokens: number;
  stop: readonly string[];
  ignoreEos: boolean;
}

export interface Committed {
  tokens: number[];
  text: string;
  lengths: number[];
  logprobs: TokenLogprob[];
}

/** What OpenAI reports for a token that is all but impossible. JSON has no -Infinity. */
const LOWEST_LOGPROB = -9999;

export class OutputProcessor {
  readonly output: number[] = [];
  readonly #vocabulary: Vocabulary;
  readonly #rules: CommitRules;
  readonly #decoder = new TextDecoder("utf-8", { fatal: false, ignoreBOM: true });
  #decodedLength = 0;
  /** Decoded text that may yet turn out to begin a stop string. */
  #held = "";
  #finishReason: "stop" | "length" | undefined;

  constructor(vocabulary: Vocabulary, rules: CommitRules) {
    this.#vocabulary = vocabulary;
    this.#rules = rules;
    if (rules.maxTokens === 0) this.#finishReason = "length";
  }

  get finishReason(): "stop" | "length" | undefined {
    return this.#finishReason;
  }

  /** Commits as much of the run as belongs to the answer. A token that ends it is included. */
  commit(run: readonly Scored[]): Committed {
    const result: Committed = { tokens: [], text: "", lengths: [], logprobs: [] };
    for (const scored of run) {
      if (this.#finishReason) break;
      result.logprobs.push(this.#describe(scored));
      const text = this.#append(scored.token);
      result.tokens.push(scored.token);
      result.text += text;
      result.lengths.push(text.length);
    }
    return result;
  }

  /** Commits tokens whose scores are not wanted, and returns their text. */
  replay(tokens: readonly number[]): string {
    return tokens.map((token) => (this.#finishReason ? "" : this.#append(token))).join("");
  }

  #append(token: number): string {
    const { maxTokens, stop, ignoreEos } = this.#rules;
    const vocabulary = this.#vocabulary;
    this.output.push(token);
    const isEnd = vocabulary.endsText(token) && !ignoreEos;
    if (isEnd) this.#finishReason = "stop";
    else if (this.output.length >= maxTokens) this.#finishReason = "length";

    const bytes =
      isEnd || vocabulary.isSpecial(token) ? new Uint8Array() : vocabulary.bytesOf(token);
    const decoded = this.#decoder.decode(bytes, { stream: !this.#finishReason });
    this.#decodedLength += decoded.length;
    const text = this.#held + decoded;

    const stopAt = Math.min(...stop.map((s) => text.indexOf(s)).filter((at) => at >= 0));
    if (stopAt < text.length) this.#finishReason = "stop";
    const end = this.#finishReason ? stopAt : startOfPossibleStop(text, stop);
    this.#held = text.slice(end);
    return text.slice(0, end);
  }

  #describe({ token, logprob, top }: Scored): TokenLogprob {
    const scored = (token: number, logprob: number): TokenLogprob["top"][number] => ({
      bytes: Array.from(this.#vocabulary.bytesOf(token)),
      logprob: Number.isNaN(logprob) ? LOWEST_LOGPROB : Math.max(logprob, LOWEST_LOGPROB),
    });
    const alternatives = top.map((entry) => scored(...entry));
    return { ...scored(token, logprob), offset: this.#decodedLength, top: alternatives };
  }
}

export function unscored(token: number): Scored {
  return { token, logprob: 0, top: [] };
}

function startOfPossibleStop(text: string, stop: readonly string[]): number {
  for (let start = 0; start < text.length; start++) {
    const tail = text.slice(start);
    if (stop.some((string) => string.startsWith(tail))) return start;
  }
  return text.length;
}
