/** Tokenizes a request's input, in the same way for checkpoints and GGUF files. */
import { OutriderError } from "../protocol/errors.ts";
import type { Input } from "../protocol/generation.ts";
import type { ChatTemplate } from "./chat-template.ts";
import type { Piece, SpecialTokens } from "./special-tokens.ts";
import type { VocabularyTable } from "./vocabulary.ts";

export interface ModelTokenizer {
  readonly digest: string;
  encodePrompt(input: Input): number[];
  encodeTexts(texts: readonly string[]): number[][];
  /** `size` is the length of a row of logits. */
  vocabulary(size: number): VocabularyTable;
  close?(): void;
}

export interface PromptRules {
  specials: SpecialTokens;
  template: ChatTemplate;
  /** The start-of-document token, which is used in place of an empty prompt. */
  start: number | undefined;
  /** `isTemplated` says that the model's own template has written the special tokens. */
  encode(pieces: readonly Piece[], isTemplated: boolean): number[];
}

export function encodePrompt(input: Input, rules: PromptRules): number[] {
  const { specials, template, start, encode } = rules;
  let tokens: number[];
  if ("tokens" in input) tokens = input.tokens;
  else if ("text" in input) tokens = encode(specials.split(input.text), false);
  else tokens = encode(specials.splitChat(template, input.messages), !template.isPlain);
  if (tokens.length > 0) return tokens;
  if (start === undefined) throw new OutriderError("invalid_request", "prompt is empty.", "prompt");
  return [start];
}
