/** A GGUF file's own tokenizer, chat template and end-of-turn tokens. */
import type { Input } from "../../../core/protocol/generation.ts";
import { ChatTemplate } from "../../../core/text/chat-template.ts";
import { encodePrompt, type ModelTokenizer, type PromptRules } from "../../../core/text/prompt.ts";
import { type Piece, SpecialTokens } from "../../../core/text/special-tokens.ts";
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

  constructor(path: string) {
    this.#model = new Model(path, { vocab_only: true });
    this.#facts = this.#model.vocabulary();
    const { size, bos, eos, chatTemplate } = this.#facts;
    this.#tokens = Array.from({ length: size }, (_, id) => this.#model.token(id));

    const nameOf = (id: number | undefined): string =>
      id === undefined ? "" : Buffer.from(this.#tokens[id]!.bytes).toString();
    const special = this.#idsWhere((token) => token.isSpecial && token.bytes.length > 0);
    this.#rules = {
      specials: new SpecialTokens(new Map(special.map((id) => [nameOf(id), id]))),
      template: new ChatTemplate(chatTemplate, { bos_token: nameOf(bos), eos_token: nameOf(eos) }),
      start: bos ?? eos,
      encode: (pieces, isTemplated) => this.#encode(pieces, isTemplated),
    };
  }

  encodePrompt(input: Input): number[] {
    return encodePrompt(input, this.#rules);
  }

  encodeTexts(texts: readonly string[]): number[][] {
    return texts.map((text) => this.#tokenize(text));
  }

  vocabulary(): VocabularyTable {
    return buildVocabularyTable(
      this.#tokens.map((token) => token.bytes),
      this.#idsWhere((token) => token.isSpecial),
      this.#idsWhere((token) => token.endsText),
    );
  }

  close(): void {
    this.#model[Symbol.dispose]();
  }

  /** Adds a BOS token if the model uses one and its template has not, as llama-server does. */
  #encode(pieces: readonly Piece[], isTemplated: boolean): number[] {
    const specialAt = (index: number): TokenFacts | undefined => {
      const piece = pieces[index];
      return typeof piece === "number" ? this.#tokens[piece] : undefined;
    };
    const tokens = pieces.flatMap((piece, i) => {
      if (typeof piece === "number") return piece;
      const text = specialAt(i - 1)?.stripsRight ? piece.replace(LEADING_SPACE, "") : piece;
      return this.#tokenize(specialAt(i + 1)?.stripsLeft ? text.replace(TRAILING_SPACE, "") : text);
    });
    const { addsBos, bos } = this.#facts;
    const lacksStart = addsBos && bos !== undefined && !(isTemplated && tokens[0] === bos);
    return lacksStart ? [bos, ...tokens] : tokens;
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
