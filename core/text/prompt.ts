/** Tokenizes a request's input, in the same way for checkpoints and GGUF files. */
import { errorMessage, OutriderError } from "../protocol/errors.ts";
import type { Input, PromptOptions } from "../protocol/generation.ts";
import { ChatTemplate } from "./chat-template.ts";
import { encodeTail } from "./encode-tail.ts";
import { type AddedToken, type Piece, SpecialTokens } from "./special-tokens.ts";
import {
  type FormatNames,
  listLiterals,
  REASONING_FORMATS,
  TOOL_FORMAT_NAMES,
  TOOL_FORMATS,
  UNKNOWN_TOOL_FORMAT,
} from "./tools/formats.ts";
import type { VocabularyTable } from "./vocabulary.ts";

/** What an operator may set in place of what the model's files say. */
export interface TextOverrides {
  /** The template's text. */
  chatTemplate?: string;
  toolFormat?: string;
}

export interface TextFacts {
  /** Absent if the template's calls are in an unknown format. */
  toolFormat?: string;
  bosToken?: string;
  eosToken?: string;
  hasChatTemplate: boolean;
  /** For the operator, at start-up. */
  warnings: string[];
}

export interface ModelTokenizer {
  /** Of the tokenizer's files, without any overrides. */
  readonly digest: string;
  readonly facts: TextFacts;
  /** Call it before `vocabulary`, which names the model's formats. */
  configure(overrides: TextOverrides): void;
  encodePrompt(input: Input, options?: PromptOptions): number[];
  encodeTexts(texts: readonly string[]): number[][];
  /** `size` is the length of a row of logits. */
  vocabulary(size: number): VocabularyTable;
  close?(): void;
}

/** The tokens that come before a prompt's prefix, its suffix and the answer. */
interface FimTokens {
  prefix: number;
  suffix: number;
  middle: number;
}

export interface PromptRules {
  /** The added tokens that `isMarkup` selects. */
  tokens: readonly AddedToken[];
  chatTemplate: string | undefined;
  toolTemplate: string | undefined;
  bosToken: string | undefined;
  eosToken: string | undefined;
  fim: FimTokens | undefined;
  /** The start-of-document token, which is used in place of an empty prompt. */
  start: number | undefined;
  /** `start` says whether to add the model's start token, or to leave that to its template. */
  encode(pieces: readonly Piece[], start: "add" | "omit" | "templated"): number[];
}

export class PromptEncoder {
  readonly formats: FormatNames;
  readonly facts: TextFacts;
  readonly #rules: PromptRules;
  readonly #template: ChatTemplate;
  readonly #specials: SpecialTokens;

  constructor(rules: PromptRules, overrides: TextOverrides = {}) {
    const { tokens, bosToken, eosToken } = rules;
    const toolFormat = TOOL_FORMAT_NAMES.find((name) => name === overrides.toolFormat);
    if (toolFormat !== overrides.toolFormat)
      throw new Error(`The tool format must be one of: ${TOOL_FORMAT_NAMES.join(", ")}.`);
    const names = new Set(tokens.map(({ name }) => name));
    this.#rules = rules;
    this.#template = new ChatTemplate(
      overrides.chatTemplate ?? rules.chatTemplate,
      { bos_token: bosToken ?? "", eos_token: eosToken ?? "" },
      {
        toolSource: overrides.chatTemplate === undefined ? rules.toolTemplate : undefined,
        hasToken: (name) => names.has(name),
        toolFormat,
      },
    );
    const { formats, sample, failure } = this.#template.traits;
    const { tools, reasoning } = formats;
    const written = listLiterals([
      tools && TOOL_FORMATS[tools],
      reasoning && REASONING_FORMATS[reasoning],
    ]);
    this.#specials = new SpecialTokens(
      tokens,
      `${sample}<tool_response></tool_response>`,
      written.join("\n"),
    );
    this.formats = formats;
    const warnings = [];
    if (failure)
      warnings.push(`The chat template cannot render a chat: ${failure} Pass --chat-template.`);
    if (!tools) warnings.push(UNKNOWN_TOOL_FORMAT);
    this.facts = {
      toolFormat: tools,
      bosToken,
      eosToken,
      hasChatTemplate: !this.#template.isPlain,
      warnings,
    };
  }

  encode(input: Input, options: PromptOptions = {}): number[] {
    const { start } = this.#rules;
    const tokens = "tokens" in input ? input.tokens : this.#encodeText(input, options);
    const { truncatePromptTokens: most = tokens.length } = options;
    if (tokens.length > 0) return tokens.length > most ? tokens.slice(-most) : tokens;
    // A client that tokenizes remotely asks for exactly its own text.
    if (options.addSpecialTokens === false) return [];
    if (start === undefined)
      throw new OutriderError("invalid_request", "prompt is empty.", "prompt");
    return [start];
  }

  #encodeText(input: Exclude<Input, { tokens: unknown }>, options: PromptOptions): number[] {
    const { addSpecialTokens, suffix, truncatePromptTokens = Infinity } = options;
    const isTemplated = "messages" in input && !this.#template.isPlain;
    const pieces =
      "text" in input ? this.#splitText(input.text, suffix) : this.#splitChat(input, options);
    const otherwise = isTemplated ? "templated" : "omit";
    const start = (addSpecialTokens ?? !isTemplated) ? "add" : otherwise;
    return encodeTail(pieces, truncatePromptTokens, (some) => this.#rules.encode(some, start));
  }

  #splitText(text: string, suffix: string | undefined): Piece[] {
    const pieces = this.#specials.split(text);
    if (suffix === undefined) return pieces;
    const { fim } = this.#rules;
    if (fim) return [fim.prefix, ...pieces, fim.suffix, suffix, fim.middle];
    const message = "suffix: this model has no tokens for filling in the middle of a text.";
    throw new OutriderError("unsupported_parameter", message, "suffix");
  }

  #splitChat({ messages }: Extract<Input, { messages: unknown }>, options: PromptOptions): Piece[] {
    const specials = this.#specials;
    try {
      return specials.split(this.#template.render(messages, options, specials.protect));
    } catch (error) {
      // A template's error may quote a message.
      if (error instanceof Error) error.message = specials.unprotect(errorMessage(error));
      throw error;
    }
  }
}
