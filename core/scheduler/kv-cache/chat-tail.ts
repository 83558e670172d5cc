import type { Input, Message } from "../../protocol/generation.ts";
import { type CacheLimits, prefixReuse } from "../model.ts";
import { countMatching } from "./radix-tree.ts";

interface ChatModel {
  cacheLimits: CacheLimits;
  tokenizer: {
    encodePrompt(input: Input, options: { reasoningEffort?: string }): Promise<number[]>;
  };
}

const QUESTION: Message = { role: "user", content: "What comes after one?" };
const ANSWER: Message = { role: "assistant", content: "Two." };

/**
 * How many tokens at the end of a chat's prompt the next turn's prompt may lack. Some templates open
 * a reasoning block for the answer, and leave it out of the history. A checkpoint must come before
 * those tokens. The result is at least 1, because a prompt's last token is always computed.
 */
export async function measureChatTail({ cacheLimits, tokenizer }: ChatModel): Promise<number> {
  if (prefixReuse(cacheLimits) !== "checkpoint") return 1;
  const measure = async (reasoningEffort: string | undefined): Promise<number> => {
    const encode = (messages: Message[]): Promise<number[]> =>
      tokenizer.encodePrompt({ messages }, { reasoningEffort });
    const first = await encode([QUESTION]);
    const second = await encode([QUESTION, ANSWER, QUESTION]);
    return first.length - countMatching(first, second, 0, second.length);
  };
  // A model with no chat template, or one that refuses an effort, has no tail to measure.
  const tails = [undefined, "none", "medium"].map((effort) => measure(effort).catch(() => 1));
  return Math.max(1, ...(await Promise.all(tails)));
}
