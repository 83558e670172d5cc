import { OutriderError } from "../protocol/errors.ts";
import type { Frame } from "../protocol/frames.ts";
import type { Vocabulary } from "../protocol/tokens.ts";
import { OutputProcessor } from "./output-processor.ts";
import type { ParseRules } from "./tools/answer-parser.ts";

interface OutputRequest extends Pick<Frame<"open">, "generation" | "committed"> {
  maxTokens: number;
  parse?: ParseRules;
}

/** Creates an answer's processor, and moves it past the tokens that another backend has committed. */
export function openOutput(request: OutputRequest, vocabulary: Vocabulary): OutputProcessor {
  const { generation, committed, maxTokens, parse } = request;
  const processor = new OutputProcessor(vocabulary, { ...generation, maxTokens }, parse);
  processor.replay(committed);
  if (committed.length > 0 && processor.finishReason)
    throw new OutriderError("invalid_request", "The answer to continue has already ended.");
  return processor;
}
