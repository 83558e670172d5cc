/** What the rest of the code needs of a model's tokenizer and tokens. */
import type { Input, PromptOptions } from "./generation.ts";

export interface Vocabulary {
  size: number;
  /** A special token gives its name. */
  bytesOf(token: number): Uint8Array;
  /** Special tokens add nothing to an answer's text. */
  isSpecial(token: number): boolean;
  endsText(token: number): boolean;
  /** The names of the model's formats for tool calls and reasoning, in text/tools/formats.ts. */
  formats?: { tools?: string; reasoning?: string };
}

export interface EncodeOptions extends PromptOptions {
  /** No answer follows. The prompt may then exceed the context, and waits behind those of answers. */
  isCountOnly?: boolean;
}

export interface Tokenizing {
  /** Throws an `OutriderError` for input that the model cannot take. */
  encodePrompt(input: Input, options?: EncodeOptions): Promise<number[]>;
  /** Encodes plain text: no special token is added or recognised. */
  encodeTexts(texts: string[]): Promise<number[][]>;
}

/** A token with its log-probability and alternatives, which are the model's own, before any filter. */
export interface Scored {
  token: number;
  logprob: number;
  top: [token: number, logprob: number][];
}
