import { OutriderError } from "../../core/protocol/errors.ts";
import type { Input, PromptOptions } from "../../core/protocol/generation.ts";

/**
 * Refuses a prompt that could not fit the context even if every token were as long as the longest.
 * This avoids tokenizing a huge input only to refuse it.
 */
export function refuseOversized(
  input: Input,
  contextLength: number,
  longestToken: number,
  options: PromptOptions = {},
): void {
  // A prompt that truncation makes fit is tokenized only as far as it is kept.
  if ("tokens" in input || (options.truncatePromptTokens ?? Infinity) <= contextLength) return;
  const texts =
    "text" in input
      ? [input.text, options.suffix ?? ""]
      : input.messages.map(({ content }) => content);
  const length = texts.reduce((sum, text) => sum + text.length, 0);
  if (length <= contextLength * longestToken) return;
  const param = "text" in input ? "prompt" : "messages";
  const message =
    `The prompt is too long. The model's context holds ${contextLength} tokens, ` +
    `and ${param} has ${length} characters.`;
  throw new OutriderError("context_length_exceeded", message, param);
}
