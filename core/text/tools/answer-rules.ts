/** What a request and its prompt say about the form of the answer. */
import type { AnswerOptions, AnswerStart } from "../../grammar/grammar.ts";
import { constrainsCalls } from "../../protocol/capabilities.ts";
import { OutriderError } from "../../protocol/errors.ts";
import type { Vocabulary } from "../../protocol/tokens.ts";
import type { ParseRules } from "./answer-parser.ts";
import { type AnswerSyntax, bindSyntax } from "./answer-syntax.ts";
import { UNKNOWN_TOOL_FORMAT } from "./formats.ts";

/** Returns undefined for an answer that is all content, which needs no parser. */
export function findParseRules(
  options: AnswerOptions,
  prompt: readonly number[],
  vocabulary: Vocabulary,
): ParseRules | undefined {
  const isContinued = options.continueFinalMessage === true;
  return createParseRules(options, vocabulary, (syntax) =>
    syntax.findStart(prompt, vocabulary, isContinued),
  );
}

/** As `findParseRules`, for a caller that does not have the prompt. */
export function createParseRules(
  options: AnswerOptions,
  vocabulary: Vocabulary,
  findStart: (syntax: AnswerSyntax) => AnswerStart,
): ParseRules | undefined {
  const { tools = [], toolChoice = "auto", parallelToolCalls = true, separateReasoning } = options;
  const mayCall = tools.length > 0 && toolChoice !== "none";
  const mayReason = (separateReasoning || tools.length > 0) && vocabulary.formats?.reasoning;
  if (!mayCall && !mayReason) return undefined;
  const syntax = bindSyntax(vocabulary);
  const start = findStart(syntax);
  if (!mayCall) return { syntax, start };
  if (!syntax.tools) throw new OutriderError("unsupported_parameter", UNKNOWN_TOOL_FORMAT, "tools");
  const isNamed = typeof toolChoice === "object";
  const hasGrammar = constrainsCalls(options) || options.responseFormat !== undefined;
  return {
    syntax,
    start,
    isContentConstrained: options.responseFormat !== undefined,
    calls: {
      tools,
      maxCalls: isNamed || !parallelToolCalls ? 1 : Number.POSITIVE_INFINITY,
      isConstrained: (tool) => hasGrammar && (toolChoice !== "auto" || tool.strict === true),
    },
  };
}
