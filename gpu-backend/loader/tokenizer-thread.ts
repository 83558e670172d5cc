/** Tokenizes away from the step loop, which a long document would otherwise hold up. */
import type { Input } from "../../core/protocol/generation.ts";
import type { ModelTokenizer } from "../../core/text/prompt.ts";
import { collectGarbage } from "../threads/collect-garbage.ts";
import { serve } from "../threads/rpc.ts";
import { readTokenizer } from "../tokenizer/tokenizer-files.ts";
import type { PreparedModel } from "./prepare-model.ts";

const methods = await serve((model: PreparedModel) => {
  let tokenizer: ModelTokenizer | undefined;
  return {
    async open(vocabSize: number) {
      tokenizer =
        model.engine !== "llama"
          ? readTokenizer(model.folder)
          : new (await import("../engines/llama-cpp/tokenizer.ts")).GgufTokenizer(model.path);
      const table = tokenizer.vocabulary(vocabSize);
      collectGarbage();
      return { table, digest: tokenizer.digest };
    },
    encodePrompt: (input: Input) => tokenizer!.encodePrompt(input),
    encodeTexts: (texts: string[]) => tokenizer!.encodeTexts(texts),
    close: () => tokenizer?.close?.(),
  };
});

export type TokenizerThread = typeof methods;
