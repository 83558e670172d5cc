/** A GGUF file's own tokenizer, chat template and end-of-turn tokens. */
import type { Input, PromptOptions } from "../../../core/protocol/generation.ts";
import {
  type ModelTokenizer,
  PromptEncoder,
  type PromptRules,
  type TextFacts,
  type TextOverrides,
} from "../../../core/text/prompt.ts";
import { isMarkup, matchAny, type Piece } from "../../../core/text/special-tokens.ts";
import { buildVocabularyTable, type VocabularyTable } from "../../../core/text/vocabulary.ts";
import { Model, type TokenFacts, type VocabularyFacts } from "./ffi/model.ts";

/**
 * For some models llama.cpp splits words with std::regex, which recurses on each character of a match
 * and can overflow the stack. So a run this long, with or without spaces, is tokenized in pieces.
 */
const LONG_RUN = /(?<!\S)\S{8193,}|(?<!\s)\s{8193,}/g;
const RUN_PIECE = /.{1,8192}/gsu;
const [LEADING_SPACE, TRAILING_SPACE] = [/^[\t-\r ]+/, /(?<![\t-\r ])[\t-\r ]+$/];

export class GgufTokenizer implements ModelTokenizer {
  /** Empty, because the GGUF file's digest already covers its tokenizer. */
  readonly digest = "";
  readonly #model: Model;
  readonly #facts: VocabularyFacts;
  readonly #tokens: TokenFacts[];
  readonly #rules: PromptRules;
  /** Matches after the first character of each user-defined marker. */
  readonly #insideMarkers: RegExp;
  #prompts: PromptEncoder | undefined;

  constructor(path: string) {
    this.#model = new Model(path, { vocab_only: true });
    this.#facts = this.#model.vocabulary();
    const { size, bos, eos, chatTemplate, toolTemplate, fim } = this.#facts;
    this.#tokens = Array.from({ length: size }, (_, id) => this.#model.token(id));

    const readName = (id: number | undefined): string | undefined =>
      id === undefined ? undefined : Buffer.from(this.#tokens[id]!.bytes).toString();
    const tokens = this.#idsWhere((token) => token.isSpecial || token.isUserDefined)
      .map((id) => ({ id, name: readName(id)!, isSpecial: this.#tokens[id]!.isSpecial }))
      .filter(isMarkup);
    const userDefined = matchAny(tokens.filter((token) => !token.isSpecial));
    this.#insideMarkers = new RegExp(`(?<=(?=${userDefined})[^])`);
    this.#rules = {
      tokens,
      chatTemplate,
      toolTemplate,
      bosToken: readName(bos),
      eosToken: readName(eos),
      fim,
      start: bos ?? eos,
      encode: (pieces, start) => this.#encode(pieces, start),
    };
  }

  get facts(): TextFacts {
    return this.#encoder.facts;
  }

  configure(overrides: TextOverrides): void {
    this.#prompts = new PromptEncoder(this.#rules, overrides);
  }

  encodePrompt(input: Input, options?: PromptOptions): number[] {
    return this.#encoder.encode(input, options);
  }

  encodeTexts(texts: readonly string[]): number[][] {
    return texts.map((text) => this.#tokenize(text));
  }

  vocabulary(): VocabularyTable {
    const table = buildVocabularyTable(
      this.#tokens.map((token) => token.bytes),
      this.#idsWhere((token) => token.isSpecial),
      this.#idsWhere((token) => token.endsText),
    );
    return { ...table, formats: this.#encoder.formats };
  }

  close(): void {
    this.#model[Symbol.dispose]();
  }

  get #encoder(): PromptEncoder {
    this.#prompts ??= new PromptEncoder(this.#rules);
    return this.#prompts;
  }

  /** Adds a BOS token if the model uses one and its template has not, as llama-server does. */
  #encode(pieces: readonly Piece[], start: Parameters<PromptRules["encode"]>[1]): number[] {
    const specialAt = (index: number): TokenFacts | undefined => {
      const piece = pieces[index];
      return typeof piece === "number" ? this.#tokens[piece] : undefined;
    };
    const tokens = pieces.flatMap((piece, i) => {
      if (typeof piece === "number") return piece;
      const text = specialAt(i - 1)?.stripsRight ? piece.replace(LEADING_SPACE, "") : piece;
      return this.#tokenizeAsText(
        specialAt(i + 1)?.stripsLeft ? text.replace(TRAILING_SPACE, "") : text,
      );
    });
    const { addsBos, bos } = this.#facts;
    const hasStart = start === "omit" || (start === "templated" && tokens[0] === bos);
    return addsBos && bos !== undefined && !hasStart ? [bos, ...tokens] : tokens;
  }

  /** llama.cpp finds user-defined tokens in any text, so the text is cut inside each marker. */
  #tokenizeAsText(text: string): number[] {
    const [first, ...rest] = text.split(this.#insideMarkers);
    // SentencePiece may put a space before each text. Here that goes to a line feed, which is dropped.
    const lead = this.#facts.isByteLevel ? "" : "\n";
    const dropped = rest.length > 0 ? this.#tokenize(lead).length : 0;
    return this.#tokenize(first!).concat(
      rest.flatMap((part) => this.#tokenize(lead + part).slice(dropped)),
    );
  }

  #tokenize(text: string): number[] {
    const parts = this.#facts.isByteLevel ? cutLongRuns(text) : [text];
    return parts.flatMap((part) => (part ? this.#model.tokenize(part) : []));
  }

  #idsWhere(matches: (token: TokenFacts) => boolean): number[] {
    return this.#tokens.flatMap((token, id) => (matches(token) ? id : []));
  }
}

function cutLongRuns(text: string): string[] {
  const cuts = [0];
  for (const { 0: run, index } of text.matchAll(LONG_RUN)) {
    for (const piece of run.matchAll(RUN_PIECE)) if (piece.index) cuts.push(index + piece.index);
  }
  return cuts.map((start, i) => text.slice(start, cuts[i + 1]));
}
