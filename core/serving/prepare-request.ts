/** Tokenizes a request, and checks it against the model. */
import { OutriderError } from "../protocol/errors.ts";
import type { Frame, ModelInfo } from "../protocol/frames.ts";
import type { Generation, Input } from "../protocol/generation.ts";
import type { Tokenizing } from "../protocol/tokens.ts";

export interface ServedModel {
  model: ModelInfo;
  tokenizer: Tokenizing;
  vocabSize: number;
}

export interface Prepared {
  prompt: number[];
  prediction: number[];
  maxTokens: number;
}

export async function prepareRequest(
  { generation, committed }: Frame<"open">,
  { model, tokenizer, vocabSize }: ServedModel,
): Promise<Prepared> {
  const { contextLength } = model;
  const { input, sampling } = generation;
  const checkIds = (tokens: readonly number[], field: string): void => {
    const unknown = tokens.find((token) => token >= vocabSize);
    if (unknown === undefined) return;
    const message = `${field}: the token ${unknown} is not among the model's ${vocabSize}.`;
    throw new OutriderError("invalid_request", message, field);
  };

  checkIds(
    sampling.logitBias.map(([token]) => token),
    "logit_bias",
  );
  const prompt = await tokenizer.encodePrompt(input);
  checkIds(prompt.concat(committed), inputParam(input));

  const maxTokens = answerRoom(generation, prompt, contextLength);
  const [prediction = []] = generation.prediction
    ? await tokenizer.encodeTexts([generation.prediction])
    : [];
  return { prompt, prediction, maxTokens };
}

/** The most tokens that the answer may have. */
export function answerRoom(
  generation: Pick<Generation, "input" | "maxTokens">,
  prompt: readonly number[],
  contextLength: number,
): number {
  const param = inputParam(generation.input);
  const room = contextLength - prompt.length;
  const limit = `The model's context holds ${contextLength} tokens`;
  if (room < (generation.maxTokens === 0 ? 0 : 1)) {
    const message = `${limit}, and ${param} takes ${prompt.length}, leaving none for an answer.`;
    throw new OutriderError("context_length_exceeded", message, param);
  }
  const maxTokens = generation.maxTokens ?? room;
  if (maxTokens > room) {
    const message = `${limit}, and ${param} takes ${prompt.length}: max_tokens can be ${room} at most.`;
    throw new OutriderError("context_length_exceeded", message, "max_tokens");
  }
  return maxTokens;
}

function inputParam(input: Input): string {
  return "messages" in input ? "messages" : "prompt";
}
