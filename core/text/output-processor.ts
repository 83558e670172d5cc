/**
 * Makes tokens final. This alone decides where an answer ends and what its text, reasoning and
 * calls are. It works a token at a time, so the result cannot depend on how many were accepted
 * together.
 */
import type { Delta } from "../protocol/chat.ts";
import type { Commit, TokenLogprob } from "../protocol/frames.ts";
import type { Generation } from "../protocol/generation.ts";
import type { Scored, Vocabulary } from "../protocol/tokens.ts";
import { StopStrings } from "./stop-strings.ts";
import { AnswerParser, type ParseRules } from "./tools/answer-parser.ts";

export interface CommitRules
  extends Pick<Generation, "stopTokenIds" | "includeStop" | "keepSpecialTokens"> {
  maxTokens: number;
  stop: readonly string[];
  ignoreEos: boolean;
}

export interface Committed {
  tokens: number[];
  text: string;
  lengths: number[];
  /** Absent if the tokens released only content. */
  deltas?: Delta[];
  deltaLengths?: number[];
  logprobs: TokenLogprob[];
}

export type Ending = Pick<
  NonNullable<Commit["finish"]>,
  "reason" | "stopSequence" | "reasoningTokens"
>;

/** What OpenAI reports for a token that is all but impossible. JSON has no -Infinity. */
const LOWEST_LOGPROB = -9999;
const NO_BYTES = new Uint8Array();

export class OutputProcessor {
  readonly output: number[] = [];
  readonly #vocabulary: Vocabulary;
  readonly #rules: CommitRules;
  readonly #decoder = new TextDecoder("utf-8", { fatal: false, ignoreBOM: true });
  readonly #stops: StopStrings;
  readonly #parse: ParseRules | undefined;
  readonly #parser: AnswerParser | undefined;
  #decodedLength = 0;
  #finishReason: "stop" | "length" | undefined;

  /** Without `parse`, which `findParseRules` gives, the whole answer is content. */
  constructor(vocabulary: Vocabulary, rules: CommitRules, parse?: ParseRules) {
    this.#vocabulary = vocabulary;
    this.#rules = rules;
    this.#stops = new StopStrings(rules.stop, rules.includeStop === true);
    this.#parse = parse;
    this.#parser = parse && new AnswerParser(parse);
    if (rules.maxTokens === 0) this.#finishReason = "length";
  }

  get finishReason(): "stop" | "length" | undefined {
    return this.#finishReason;
  }

  /** How the answer ended, as its last commit reports it. */
  get ending(): Ending | undefined {
    const [reason, parser] = [this.#finishReason, this.#parser];
    if (!reason) return undefined;
    const stopSequence = this.#stops.found;
    const hasCalls = reason === "stop" && parser !== undefined && parser.callCount > 0;
    return {
      reason: hasCalls ? "tool_calls" : reason,
      stopSequence,
      reasoningTokens: parser?.reasoningTokens,
    };
  }

  /** Commits as much of the run as belongs to the answer. A token that ends it is included. */
  commit(run: readonly Scored[]): Committed {
    const result: Committed = { tokens: [], text: "", lengths: [], logprobs: [] };
    const [deltas, deltaLengths]: [Delta[], number[]] = [[], []];
    for (const scored of run) {
      if (this.#finishReason) break;
      result.logprobs.push(this.#describe(scored));
      const released = this.#append(scored.token);
      const text = joinTexts(released.filter(isContent));
      deltaLengths.push(joinTexts(released).length);
      for (const delta of released) appendDelta(deltas, delta);
      result.tokens.push(scored.token);
      result.text += text;
      result.lengths.push(text.length);
    }
    return deltas.every(isContent) ? result : { ...result, deltas, deltaLengths };
  }

  /** Commits tokens whose scores are not wanted, and returns their content. */
  replay(tokens: readonly number[]): string {
    const released = tokens.flatMap((token) => (this.#finishReason ? [] : this.#append(token)));
    return joinTexts(released.filter(isContent));
  }

  /** Returns what the token releases. */
  #append(token: number): Delta[] {
    const { maxTokens, ignoreEos, stopTokenIds } = this.#rules;
    const parser = this.#parser;
    this.output.push(token);
    const isEnd =
      (this.#vocabulary.endsText(token) && !ignoreEos) || stopTokenIds?.includes(token) === true;
    const isLast = isEnd || this.output.length >= maxTokens;
    const text = this.#decode(token, isEnd, isLast);
    const parsed: Delta[] = parser?.push(text) ?? [{ type: "content", text }];
    if (parser && isLast) parsed.push(...parser.end(isEnd ? "complete" : "cut-off"));

    const deltas: Delta[] = [];
    const release = (text: string): void => appendDelta(deltas, { type: "content", text });
    // Stop strings apply to content alone, so that they cannot end a call half way.
    for (const delta of parsed) {
      if (this.#stops.found !== undefined) break;
      release(delta.type === "content" ? this.#stops.push(delta.text) : this.#stops.flush());
      if (delta.type !== "content") appendDelta(deltas, delta);
    }
    if (isEnd || parser?.isDone || this.#stops.found !== undefined) this.#finishReason = "stop";
    else if (isLast) this.#finishReason = "length";
    if (this.#finishReason) release(this.#stops.flush());
    return deltas;
  }

  /** A special token has no text, unless it was asked for or the parser has a code for it. */
  #decode(token: number, isEnd: boolean, isLast: boolean): string {
    const code = isEnd ? undefined : this.#parse?.syntax.codeFor(token);
    const isSkipped = this.#vocabulary.isSpecial(token) && !this.#rules.keepSpecialTokens;
    const bytes = isEnd || isSkipped || code ? NO_BYTES : this.#vocabulary.bytesOf(token);
    const text = this.#decoder.decode(bytes, { stream: !isLast && !code });
    this.#decodedLength += text.length;
    return code ? text + code : text;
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

function isContent({ type }: Delta): boolean {
  return type === "content";
}

function joinTexts(deltas: readonly Delta[]): string {
  return deltas.reduce((text, delta) => (delta.type === "call" ? text : text + delta.text), "");
}

/** Joins text to the last delta if that is of its kind. Arguments always follow their own call. */
function appendDelta(deltas: Delta[], delta: Delta): void {
  const last = deltas.at(-1);
  if (delta.type === "call") deltas.push(delta);
  else if (last?.type === delta.type) last.text += delta.text;
  else if (delta.text !== "") deltas.push(delta);
}
