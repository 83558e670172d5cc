/** A checkpoint's own tokenizer and chat template. */
import { Tokenizer } from "@huggingface/tokenizers";
import { errorMessage } from "../protocol/errors.ts";
import type { Input, PromptOptions } from "../protocol/generation.ts";
import {
  type ModelTokenizer,
  PromptEncoder,
  type PromptRules,
  type TextFacts,
  type TextOverrides,
} from "./prompt.ts";
import { isMarkup, matchAny, newSecret, type Piece } from "./special-tokens.ts";
import { type Decoder, tokenByteDecoder } from "./token-bytes.ts";
import { buildVocabularyTable, type VocabularyTable } from "./vocabulary.ts";

export interface TokenizerFiles {
  /** tokenizer.json, of which only these parts are read here. */
  json: {
    added_tokens: { id: number; content: string; special: boolean; normalized?: boolean }[];
    decoder: Decoder;
    normalizer?: unknown;
  };
  chatTemplate: string | undefined;
  toolTemplate?: string;
  bosToken: string | undefined;
  eosToken: string | undefined;
  startIds: number[];
  endIds: number[];
  digest: string;
}

/** The names of the prefix, suffix and middle tokens, in each family that fills in the middle. */
const FIM_NAMES = [
  ["<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>"],
  ["<fim_prefix>", "<fim_suffix>", "<fim_middle>"],
  ["<fim-prefix>", "<fim-suffix>", "<fim-middle>"],
  ["<|code_prefix|>", "<|code_suffix|>", "<|code_middle|>"],
  ["<｜fim▁begin｜>", "<｜fim▁hole｜>", "<｜fim▁end｜>"],
  ["▁<PRE>", "▁<SUF>", "▁<MID>"],
];

export class CheckpointTokenizer implements ModelTokenizer {
  readonly digest: string;
  readonly #files: Omit<TokenizerFiles, "json">;
  readonly #json: Pick<TokenizerFiles["json"], "added_tokens" | "decoder">;
  readonly #tokenizer: Tokenizer;
  readonly #ids: Map<string, number>;
  /** The names of the markers that are matched after the normalizer has run, by id. */
  readonly #normalized: Map<number, string>;
  /** Finds the markers that are not special, which plain text may have. */
  readonly #textMarkers: RegExp;
  readonly #rules: PromptRules;
  #prompts: PromptEncoder | undefined;
  /**
   * The library would recognise markers in any text, including a user's. So it is given them only
   * under aliases that contain this random string.
   */
  readonly #secret = newSecret();

  constructor({ json, ...files }: TokenizerFiles, place: string) {
    const tokens = json.added_tokens
      .map(({ id, content, special, normalized }) => ({
        id,
        name: content,
        isSpecial: special,
        normalized,
      }))
      .filter(isMarkup);
    this.#ids = new Map(tokens.map(({ name, id }) => [name, id]));
    const aliased = json.added_tokens.map((token) =>
      this.#ids.has(token.content) ? { ...token, content: this.#alias(token.id) } : token,
    );
    try {
      this.#tokenizer = new Tokenizer({ ...json, added_tokens: aliased }, {});
    } catch (error) {
      throw new Error(`${place}: tokenizer.json cannot be used: ${errorMessage(error)}`);
    }
    this.digest = files.digest;
    this.#files = files;
    this.#json = { added_tokens: json.added_tokens, decoder: json.decoder };
    const normalized = tokens.filter(
      (token) => json.normalizer && (token.normalized ?? !token.isSpecial),
    );
    this.#normalized = new Map(normalized.map(({ id, name }) => [id, name]));
    this.#textMarkers = new RegExp(`(${matchAny(tokens.filter((token) => !token.isSpecial))})`);
    const [prefix, suffix, middle] =
      FIM_NAMES.find((names) => names.every((name) => this.#ids.has(name)))?.map(
        (name) => this.#ids.get(name)!,
      ) ?? [];
    this.#rules = {
      tokens,
      chatTemplate: files.chatTemplate,
      toolTemplate: files.toolTemplate,
      bosToken: files.bosToken,
      eosToken: files.eosToken,
      fim: prefix === undefined ? undefined : { prefix, suffix: suffix!, middle: middle! },
      start: files.startIds[0] ?? files.endIds[0],
      encode: (pieces, start) => this.#encode(pieces, start === "add"),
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
    const toPiece = (part: string, i: number): Piece => (i % 2 === 1 ? this.#ids.get(part)! : part);
    return texts.map((text) => this.#encode(text.split(this.#textMarkers).map(toPiece), false));
  }

  /** `size` may exceed the tokenizer's, and the extra ids have no bytes. */
  vocabulary(size: number): VocabularyTable {
    const { added_tokens, decoder } = this.#json;
    const read = tokenByteDecoder(decoder);
    const added = new Map(added_tokens.map(({ id, content }) => [id, content]));
    const pieces = Array.from({ length: size }, (_, id) =>
      added.has(id)
        ? new TextEncoder().encode(added.get(id))
        : read(this.#tokenizer.id_to_token(id) ?? ""),
    );
    const named = this.#ids.get(this.#files.eosToken ?? "");
    const endTokens = named === undefined ? this.#files.endIds : [...this.#files.endIds, named];
    const specials = added_tokens.filter(({ special }) => special).map(({ id }) => id);
    return { ...buildVocabularyTable(pieces, specials, endTokens), formats: this.#encoder.formats };
  }

  /** Made on first use, so that `configure` can replace a template that cannot be read. */
  get #encoder(): PromptEncoder {
    this.#prompts ??= new PromptEncoder(this.#rules);
    return this.#prompts;
  }

  #alias(id: number): string {
    return `\uE000${this.#secret}x${id}\uE001`;
  }

  #encode(pieces: readonly Piece[], addsStart: boolean): number[] {
    let [text, before] = ["", ""];
    for (const piece of pieces) {
      const spelled = typeof piece === "string" ? piece : this.#spell(piece, before);
      text += spelled;
      before = (typeof piece === "string" ? spelled.slice(-1) : spelled) || before;
    }
    const { ids, tokens } = this.#tokenizer.encode(text, { add_special_tokens: addsStart });
    // The post-processor adds special tokens under their real names, so map those to ids here.
    return tokens.map((name: string, i: number) => this.#ids.get(name) ?? ids[i]!);
  }

  /**
   * A normalizer may change a token's name, so that it matches only in some places: Llama 2's adds
   * a space before it. Elsewhere transformers reads the name as text, and an alias must not be.
   */
  #spell(id: number, before: string): string {
    const [alias, name] = [this.#alias(id), this.#normalized.get(id)];
    if (name === undefined) return alias;
    // The library also matches an alias that stands alone, so a letter is put after it.
    const count = (text: string): number =>
      this.#tokenizer
        .encode(`${text}a`, { add_special_tokens: false })
        .ids.filter((one: number) => one === id).length;
    return count(before + alias) > count(before) ? alias : name;
  }
}
