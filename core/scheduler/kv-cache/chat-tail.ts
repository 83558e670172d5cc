/**
 * Some chat templates end a prompt by opening a reasoning block, and leave that out of the history.
 * The next turn's prompt then lacks those tokens, so a checkpoint must come before them.
 */
import type { Message } from "../../protocol/generation.ts";
import type { Tokenizing } from "../../protocol/tokens.ts";
import { type CacheLimits, prefixReuse } from "../model.ts";
import { countMatching } from "./radix-tree.ts";

/** The tokens that a template drops from the end of a prompt, for each way of asking for reasoning. */
export type ChatTail = readonly number[][];

const QUESTION: Message = { role: "user", content: "What comes after one?" };
const ANSWER: Message = { role: "assistant", content: "Two." };
const REASONING_EFFORTS = [undefined, "none", "medium"];

/** Compares a first turn's prompt with a second's. Only an engine with checkpoints needs this. */
export async function measureChatTail(model: {
  cacheLimits: CacheLimits;
  tokenizer: Tokenizing;
}): Promise<ChatTail> {
  if (prefixReuse(model.cacheLimits) !== "checkpoint") return [];
  const measure = async (reasoningEffort: string | undefined): Promise<number[]> => {
    const encode = (messages: Message[]): Promise<number[]> =>
      model.tokenizer.encodePrompt({ messages }, { reasoningEffort });
    const first = await encode([QUESTION]);
    const second = await encode([QUESTION, ANSWER, QUESTION]);
    return first.slice(countMatching(first, second, 0, second.length));
  };
  // A model with no chat template, or one that refuses an effort, has no tail to measure.
  return Promise.all(REASONING_EFFORTS.map((effort) => measure(effort).catch(() => [])));
}

/**
 * How much of a prompt the next turn or a retry can reuse. That leaves out the longest tail that it
 * ends with, or else the longest of all. It always leaves out the last token, whose logits are needed.
 */
export function findStableLength(prompt: readonly number[], tails: ChatTail): number {
  const found = tails.filter(
    (tail) => tail.length > 0 && tail.every((token, i) => token === prompt.at(i - tail.length)),
  );
  const lengths = (found.length > 0 ? found : tails).map((tail) => tail.length);
  return prompt.length - Math.max(1, ...lengths);
}
