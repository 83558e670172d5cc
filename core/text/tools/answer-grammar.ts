/**
 * Writes the grammar of a whole answer, from the same tables that the parser reads. It covers the
 * reasoning too, so no constraint has to be switched on in the middle of a step.
 */
import type { AnswerOptions, GrammarRequest, GrammarSpec } from "../../grammar/grammar.ts";
import {
  larkAnyText,
  larkArguments,
  larkJson,
  larkNested,
  larkRegex,
  larkString,
} from "../../grammar/lark.ts";
import { asJsonObject } from "../../grammar/references.ts";
import { constrainsCalls } from "../../protocol/capabilities.ts";
import type { ResponseFormat, Tool } from "../../protocol/chat.ts";
import { OutriderError } from "../../protocol/errors.ts";
import type { Vocabulary } from "../../protocol/tokens.ts";
import type { ParseRules } from "./answer-parser.ts";
import { createParseRules } from "./answer-rules.ts";
import { AnswerSyntax } from "./answer-syntax.ts";
import { LarkRules } from "./lark-rules.ts";
import { writePairGrammar } from "./pair-grammar.ts";
import type { CallRules } from "./read-calls.ts";

/** The parser drops line feeds beside a marker. A small model would write them without end. */
const LINE_FEEDS = "/\\n{1,4}/?";

/** Returns undefined if nothing constrains the answer. It reads no schema, so it is always quick. */
export function describeGrammar(
  options: AnswerOptions,
  parse: ParseRules | undefined,
): GrammarRequest | undefined {
  const { tools, toolChoice, parallelToolCalls, responseFormat } = options;
  const forcesCall = parse?.calls !== undefined && (toolChoice ?? "auto") !== "auto";
  if (!responseFormat && !constrainsCalls(options)) return undefined;
  return {
    tools: tools?.map(({ name, parameters, strict }) => ({ name, parameters, strict })),
    toolChoice,
    parallelToolCalls,
    responseFormat,
    separateReasoning: parse !== undefined,
    start: parse?.start ?? "after-reasoning",
    param: responseFormat && !forcesCall ? "response_format" : "tools",
  };
}

/** Throws if a schema cannot be enforced. It can take seconds, so keep it off the step loop's thread. */
export function writeGrammar(request: GrammarRequest, vocabulary: Vocabulary): GrammarSpec {
  const { responseFormat, toolChoice = "auto", start, param } = request;
  const parse = createParseRules(request, vocabulary, () => start);
  const rules = new LarkRules(parse?.syntax ?? new AnswerSyntax({}));
  const { reasoning } = rules.syntax;
  const isAtHeader = parse?.start !== "after-reasoning";
  const contentStart = rules.literal(isAtHeader ? reasoning?.channels?.contentStart : "");
  const content = responseFormat && `${contentStart} ${rules.add(writeContent(responseFormat))}`;

  let body = content!;
  if (parse?.calls) {
    const calls = new CallGrammar(rules, parse.calls, toolChoice);
    if (toolChoice !== "auto") body = calls.writeRun();
    else if (content) body = `${content} | ${calls.writeRun()}`;
    else body = calls.writeAmongText(contentStart);
  }
  return { lark: rules.finish(`${writeReasoning(rules, parse)} ${rules.add(body)}`), param };
}

function writeReasoning(rules: LarkRules, parse: ParseRules | undefined): string {
  const { reasoning } = rules.syntax;
  if (!reasoning || !parse || parse.start === "after-reasoning") return "";
  const rest = `${rules.through(reasoning.close)} ${reasoning.channels ? "" : LINE_FEEDS}`;
  return parse.start === "in-reasoning" ? rest : `(${rules.literal(reasoning.open)} ${rest})?`;
}

function writeContent(format: ResponseFormat): string {
  const param = "response_format";
  if (format.type === "regex") return larkRegex(format.pattern);
  if (format.type === "lark") return larkNested(format.grammar, param);
  return larkJson(
    format.type === "json_object" ? { type: "object" } : JSON.parse(format.schema),
    param,
  );
}

class CallGrammar {
  readonly #rules: LarkRules;
  readonly #format: NonNullable<AnswerSyntax["tools"]>;
  readonly #isSingle: boolean;
  /** Any one call, from just after `callStart`. */
  readonly #call: string;

  constructor(rules: LarkRules, calls: CallRules, choice: AnswerOptions["toolChoice"]) {
    this.#rules = rules;
    this.#format = rules.syntax.tools!;
    this.#isSingle = calls.maxCalls === 1 || this.#format.isSingle === true;
    const tools = calls.tools.filter(
      ({ name }) => typeof choice !== "object" || name === choice.name,
    );
    if (tools.length === 0)
      throw new OutriderError(
        "invalid_request",
        "tool_choice names none of the tools.",
        "tool_choice",
      );
    for (const tool of tools.filter(calls.isConstrained))
      rules.reserve(tool.parameters?.length ?? 0);
    this.#call = rules.add(
      tools.map((tool) => this.#writeCall(tool, calls.isConstrained(tool))).join(" | "),
    );
  }

  /** One call or more, leaving out the first `skipped` characters. */
  writeRun(skipped = 0): string {
    const { before = "", between = "", after, callStart } = this.#format;
    const rules = this.#rules;
    const more = this.#isSingle ? "" : `(${rules.literal(between + callStart)} ${this.#call})*`;
    return `${rules.literal((before + callStart).slice(skipped))} ${this.#call} ${more} ${rules.literal(after)} ${LINE_FEEDS}`;
  }

  /** Free text, in which the format's marker always starts a valid call. */
  writeAmongText(contentStart: string): string {
    const rules = this.#rules;
    const { trigger, optionalStart } = this.#format;
    if (contentStart) return `${contentStart} ${larkAnyText()} | ${this.writeRun()}`;
    if (trigger === "") {
      const start = optionalStart && `(${rules.literal(optionalStart)})?`;
      return `/\\s{0,4}[^{<\\s](?s:.*)/? | ${start ?? ""} ${this.writeRun()}`;
    }
    // Calls end the answer, so that `between` cannot be taken for the start of more text.
    return `${rules.before(trigger)} | ${rules.through(trigger)} ${this.writeRun(trigger.length)}`;
  }

  #writeCall({ name, parameters = "{}" }: Tool, isConstrained: boolean): string {
    const rules = this.#rules;
    const { nameEnd, keys, id, pairs, callEnd } = this.#format;
    // A tool with no schema takes no arguments.
    const declared = parameters === "{}" ? '{"properties": {}}' : parameters;
    const schema = { ...asJsonObject(isConstrained && JSON.parse(declared)), type: "object" };
    const json = (): string => rules.add(larkArguments(schema, "tools"));
    if (nameEnd === undefined) {
      const head = `{"${keys?.name ?? "name"}": ${JSON.stringify(name)}, "${keys?.arguments ?? "arguments"}": `;
      return `${larkString(head)} ${json()} ${rules.literal(`}${callEnd}`)}`;
    }
    const head = id
      ? `${rules.literal(name.toWellFormed() + id.start)} ${larkRegex(id.pattern)} ${rules.literal(nameEnd)}`
      : rules.literal(name.toWellFormed() + nameEnd);
    if (!pairs) return `${head} ${json()} ${rules.literal(callEnd)}`;
    return `${head} ${writePairGrammar(rules, pairs, callEnd, isConstrained ? schema : undefined)}`;
  }
}
