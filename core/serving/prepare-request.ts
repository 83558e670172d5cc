/** Tokenizes a request, and checks it against the model. */
import { compileGrammar } from "../grammar/constraint.ts";
import type { GrammarCompiler } from "../grammar/grammar.ts";
import { OutriderError } from "../protocol/errors.ts";
import type { Frame, ModelInfo } from "../protocol/frames.ts";
import { type Generation, type Input, promptRequest } from "../protocol/generation.ts";
import type { Tokenizing, Vocabulary } from "../protocol/tokens.ts";
import type { GenerationRequest } from "../scheduler/generator.ts";
import { describeGrammar } from "../text/tools/answer-grammar.ts";
import { findParseRules } from "../text/tools/answer-rules.ts";

export interface ServedModel {
  model: ModelInfo;
  tokenizer: Tokenizing;
  vocabulary: Vocabulary;
  /** Absent: requests that need a grammar are refused. */
  grammars?: GrammarCompiler;
}

export type Prepared = Pick<
  GenerationRequest,
  "prompt" | "prediction" | "maxTokens" | "parse" | "grammar"
>;

export async function prepareRequest(open: Frame<"open">, served: ServedModel): Promise<Prepared> {
  const { model, tokenizer, vocabulary, grammars } = served;
  const { generation, committed } = open;
  const { input, ...options } = promptRequest.parse(generation);
  const biased = generation.sampling.logitBias.map(([token]) => token);
  checkTokens(biased, vocabulary, "logit_bias");
  checkTokens(generation.stopTokenIds ?? [], vocabulary, "stop_token_ids");
  const prompt = await tokenizer.encodePrompt(input, options);
  if (prompt.length === 0) throw new OutriderError("invalid_request", "prompt is empty.", "prompt");
  checkTokens(prompt.concat(committed), vocabulary, inputParam(input));

  const maxTokens = answerRoom(generation, prompt, model.contextLength);
  const parse = findParseRules(generation, prompt, vocabulary);
  const [prediction = []] = generation.prediction
    ? await tokenizer.encodeTexts([generation.prediction])
    : [];
  const request = describeGrammar(generation, parse);
  const grammar = request && (await compileGrammar(grammars, request, open));
  return { prompt, prediction, maxTokens, parse, grammar };
}

export function checkTokens(tokens: readonly number[], { size }: Vocabulary, field: string): void {
  const unknown = tokens.find((token) => token >= size);
  if (unknown === undefined) return;
  const message = `${field}: the token ${unknown} is not among the model's ${size}.`;
  throw new OutriderError("invalid_request", message, field);
}

/** The most tokens that the answer may have: it ends at its cap, or when the context is full. */
export function answerRoom(
  { input, maxTokens = Number.POSITIVE_INFINITY }: Pick<Generation, "input" | "maxTokens">,
  prompt: readonly number[],
  contextLength: number,
): number {
  const longest = maxTokens === 0 ? contextLength : contextLength - 1;
  if (prompt.length <= longest) return Math.min(maxTokens, contextLength - prompt.length);
  // Agents and client libraries look for the first sentence, and then shorten the chat.
  const message =
    `The prompt is too long: ${prompt.length} tokens > ${longest} maximum. ` +
    `The model's context holds ${contextLength} tokens, the answer included.`;
  throw new OutriderError("context_length_exceeded", message, inputParam(input));
}

function inputParam(input: Input): string {
  return "messages" in input ? "messages" : "prompt";
}
