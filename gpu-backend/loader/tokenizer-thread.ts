/** Tokenizes away from the step loop, which a long document would otherwise hold up. */
import type { Input, PromptOptions } from "../../core/protocol/generation.ts";
import type { ModelTokenizer } from "../../core/text/prompt.ts";
import { collectGarbage } from "../threads/collect-garbage.ts";
import { serve } from "../threads/rpc.ts";
import { openTokenizer, type PreparedModel } from "./prepare-model.ts";

const methods = await serve((model: PreparedModel) => {
  let tokenizer: ModelTokenizer | undefined;
  return {
    async open(vocabSize: number) {
      tokenizer = await openTokenizer(model);
      tokenizer.configure(model.overrides);
      const table = tokenizer.vocabulary(vocabSize);
      collectGarbage();
      return { table, digest: tokenizer.digest, facts: tokenizer.facts };
    },
    encodePrompt: (input: Input, options?: PromptOptions) =>
      tokenizer!.encodePrompt(input, options),
    encodeTexts: (texts: string[]) => tokenizer!.encodeTexts(texts),
    close: () => tokenizer?.close?.(),
  };
});

export type TokenizerThread = typeof methods;
