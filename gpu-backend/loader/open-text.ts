/** Opens a model's tokenizer in its thread, once the size of its vocabulary is known. */
import type { Tokenizing, Vocabulary } from "../../core/protocol/tokens.ts";
import { toVocabulary } from "../../core/text/vocabulary.ts";
import type { Thread } from "../threads/rpc.ts";
import { limitTokenizer } from "../tokenizer/limit-tokenizer.ts";
import type { TokenizerThread } from "./tokenizer-thread.ts";

export interface OpenedText extends Awaited<ReturnType<TokenizerThread["open"]>> {
  tokenizer: Tokenizing;
  vocabulary: Vocabulary;
}

export async function openText(
  thread: Thread<TokenizerThread>,
  { vocabSize, contextLength }: { vocabSize: number; contextLength: number },
): Promise<OpenedText> {
  const opened = await thread.call("open", vocabSize);
  const longestToken = opened.table.offsets.reduce(
    (most, end, i, all) => Math.max(most, end - (all[i - 1] ?? 0)),
    0,
  );
  const threaded: Tokenizing = {
    encodeTexts: (texts) => thread.call("encodeTexts", texts),
    encodePrompt: (input, options) => thread.call("encodePrompt", input, options),
  };
  return {
    ...opened,
    vocabulary: toVocabulary(opened.table),
    tokenizer: limitTokenizer(threaded, contextLength, longestToken),
  };
}
