/** Keeps oversized prompts, and floods of counting, from the thread that every answer waits for. */
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Tokenizing } from "../../core/protocol/tokens.ts";
import { refuseOversized } from "./prompt-limit.ts";

const MAX_WAITING_COUNTS = 256;
/** Two bodies of the largest size. */
const MAX_WAITING_CHARACTERS = 2 ** 23;

/** Prompts that are only counted reach `tokenizer` one at a time, so an answer waits for one at most. */
export function limitTokenizer(
  tokenizer: Tokenizing,
  contextLength: number,
  longestToken: number,
): Tokenizing {
  const waiting = { counts: 0, characters: 0 };
  let last: Promise<unknown> = Promise.resolve();
  return {
    encodeTexts: (texts) => tokenizer.encodeTexts(texts),
    async encodePrompt(input, options) {
      const encode = (): Promise<number[]> => tokenizer.encodePrompt(input, options);
      if (!options?.isCountOnly) {
        refuseOversized(input, contextLength, longestToken, options);
        return encode();
      }
      if (waiting.counts >= MAX_WAITING_COUNTS || waiting.characters >= MAX_WAITING_CHARACTERS)
        throw new OutriderError("overloaded", "Too much is being tokenized. Try again shortly.");
      const { length } = JSON.stringify([input, options]);
      waiting.counts++;
      waiting.characters += length;
      const tokens = last.then(encode);
      last = tokens
        .catch(() => {})
        .then(() => {
          waiting.counts--;
          waiting.characters -= length;
        });
      return tokens;
    },
  };
}
