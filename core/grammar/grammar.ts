/** What the backend's logic asks of a grammar library. `gpu-backend/grammar/` provides it. */
import type { Generation } from "../protocol/generation.ts";

export type AnswerOptions = Pick<
  Generation,
  | "tools"
  | "toolChoice"
  | "parallelToolCalls"
  | "responseFormat"
  | "separateReasoning"
  | "continueFinalMessage"
>;

/** Where the prompt leaves the model: it may open its reasoning, is inside it, or is past it. */
export type AnswerStart = "before-reasoning" | "in-reasoning" | "after-reasoning";

/** All that decides an answer's grammar on one model, as data that can be passed between threads. */
export interface GrammarRequest extends AnswerOptions {
  start: AnswerStart;
  /** The request field that an error is blamed on. */
  param: string;
}

/** Constrains a whole answer, from its first token. `lark.ts` writes its parts. */
export interface GrammarSpec {
  /** In llguidance's dialect of Lark. Wherever it may end, any of the model's end tokens may come. */
  lark: string;
  /** The request field that an error is blamed on. */
  param: string;
}

/** The tokens that may come next: token `t` is bit `t % 32` of word `t / 32`. */
export type TokenMask = Uint32Array;

export interface GrammarCompiler {
  /**
   * Writes and compiles a grammar away from the step loop, and advances it over the tokens that an
   * answer already has. Throws an `OutriderError` that says why a grammar is refused.
   */
  compile(request: GrammarRequest, tenant: string, committed: readonly number[]): Promise<Grammar>;
}

/** A compiled grammar. It needs no closing, but a matcher does. */
export interface Grammar {
  open(): Matcher;
}

/** One answer's position in its grammar. After a call that throws, it is where it was before. */
export interface Matcher {
  /** The mask after the answer so far and then `path`, which must itself be allowed. */
  computeMask(path: readonly number[]): TokenMask;
  /** Moves past tokens that the masks allowed. */
  advance(tokens: readonly number[]): void;
  close(): void;
}

export function isAllowed(mask: TokenMask, token: number): boolean {
  return ((mask[token >>> 5]! >>> (token & 31)) & 1) === 1;
}

/** Lists the tokens that a mask allows, or returns undefined if there are more than `limit`. */
export function listAllowed(mask: TokenMask, limit: number): number[] | undefined {
  const tokens: number[] = [];
  for (let word = 0; word < mask.length; word++) {
    for (let bits = mask[word]!; bits !== 0; bits &= bits - 1) {
      if (tokens.length === limit) return undefined;
      tokens.push(32 * word + 31 - Math.clz32(bits & -bits));
    }
  }
  return tokens;
}
