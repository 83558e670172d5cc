/** Tokenizes away from the step loop, which a long document would otherwise hold up. */
import type { Input } from "../../core/generation.ts";
import { CheckpointTokenizer } from "../text/tokenizer.ts";
import { serve } from "./rpc.ts";

const methods = await serve((folder: string) => {
  const tokenizer = new CheckpointTokenizer(folder);
  return {
    describe: (size: number) => ({ table: tokenizer.vocabulary(size), digest: tokenizer.digest }),
    encodePrompt: (input: Input) => tokenizer.encodePrompt(input),
    encodeTexts: (texts: string[]) => tokenizer.encodeTexts(texts),
  };
});

export type TokenizerThread = typeof methods;
