/** Tokenizes away from the step loop, which a long document would otherwise hold up. */
import type { Input } from "../../core/generation.ts";
import type { PreparedModel } from "../prepare-model.ts";
import type { ModelTokenizer } from "../text/prompt.ts";
import { CheckpointTokenizer } from "../text/tokenizer.ts";
import { serve } from "./rpc.ts";

const methods = await serve((model: PreparedModel) => {
  let tokenizer: ModelTokenizer | undefined;
  return {
    async open(vocabSize: number) {
      tokenizer =
        model.engine === "onnx"
          ? new CheckpointTokenizer(model.folder)
          : new (await import("../llama/tokenizer.ts")).GgufTokenizer(model.path);
      return { table: tokenizer.vocabulary(vocabSize), digest: tokenizer.digest };
    },
    encodePrompt: (input: Input) => tokenizer!.encodePrompt(input),
    encodeTexts: (texts: string[]) => tokenizer!.encodeTexts(texts),
    close: () => tokenizer?.close?.(),
  };
});

export type TokenizerThread = typeof methods;
