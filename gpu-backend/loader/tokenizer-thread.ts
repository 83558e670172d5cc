/** Tokenizes away from the step loop, which a long document would otherwise hold up. */
import type { Input, PromptOptions } from "../../core/protocol/generation.ts";
import type { ModelTokenizer, TextOverrides } from "../../core/text/prompt.ts";
import { collectGarbage } from "../threads/collect-garbage.ts";
import { serve } from "../threads/rpc.ts";
import { readTokenizer } from "../tokenizer/tokenizer-files.ts";
import { openTokenizer, type PreparedModel } from "./prepare-model.ts";

/** The tokenizer of a model that another server runs. */
interface TokenizerAlone {
  tokenizerFolder: string;
  overrides: TextOverrides;
}

const methods = await serve((model: PreparedModel | TokenizerAlone) => {
  let tokenizer: ModelTokenizer | undefined;
  return {
    async open(vocabSize: number) {
      tokenizer =
        "tokenizerFolder" in model
          ? readTokenizer(model.tokenizerFolder)
          : await openTokenizer(model);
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
