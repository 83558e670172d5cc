/** A checkpoint's own tokenizer and chat template. */
import { Tokenizer } from "@huggingface/tokenizers";
import { errorMessage } from "../protocol/errors.ts";
import type { Input } from "../protocol/generation.ts";
import { ChatTemplate } from "./chat-template.ts";
import { encodePrompt, type ModelTokenizer, type PromptRules } from "./prompt.ts";
import { newSecret, type Piece, SpecialTokens } from "./special-tokens.ts";
import { type Decoder, tokenByteDecoder } from "./token-bytes.ts";

import { buildVocabularyTable, type VocabularyTable } from "./vocabulary.ts";

export interface TokenizerFiles {
  /** tokenizer.json, of which only these parts are read here. */
  json: { added_tokens: { id: number; content: string; special: boolean }[]; decoder: Decoder };
  chatTemplate: string | undefined;
  bosToken: string | undefined;
  eosToken: string | undefined;
  startIds: number[];
  endIds: number[];
  digest: string;
}

export class CheckpointTokenizer implements ModelTokenizer {
  readonly digest: string;
  readonly #files: Omit<TokenizerFiles, "json">;
  readonly #json: Pick<TokenizerFiles["json"], "added_tokens" | "decoder">;
  readonly #tokenizer: Tokenizer;
  readonly #specialIds: Map<string, number>;
  readonly #rules: PromptRules;
  /**
   * The library would recognise special tokens in any text, including a user's. So it is given them
   * only under aliases that contain this random string.
   */
  readonly #secret = newSecret();

  constructor({ json, ...files }: TokenizerFiles, place: string) {
    const special = json.added_tokens.filter((token) => token.special);
    const aliased = json.added_tokens.map((token) =>
      token.special ? { ...token, content: this.#alias(token.id) } : token,
    );
    try {
      this.#tokenizer = new Tokenizer({ ...json, added_tokens: aliased }, {});
    } catch (error) {
      throw new Error(`${place}: tokenizer.json cannot be used: ${errorMessage(error)}`);
    }
    this.digest = files.digest;
    this.#files = files;
    this.#json = { added_tokens: json.added_tokens, decoder: json.decoder };
    this.#specialIds = new Map(special.map(({ content, id }) => [content, id]));
    const variables = { bos_token: files.bosToken ?? "", eos_token: files.eosToken ?? "" };
    this.#rules = {
      specials: new SpecialTokens(this.#specialIds),
      template: new ChatTemplate(files.chatTemplate, variables),
      start: files.startIds[0] ?? files.endIds[0],
      encode: (pieces, isTemplated) => this.#encode(pieces, !isTemplated),
    };
  }

  encodePrompt(input: Input): number[] {
    return encodePrompt(input, this.#rules);
  }

  encodeTexts(texts: readonly string[]): number[][] {
    return texts.map((text) => this.#encode([text], false));
  }

  /**
   * Builds the table of token bytes. `size` may exceed the tokenizer's, and the extra ids are
   * empty.
   */
  vocabulary(size: number): VocabularyTable {
    const read = tokenByteDecoder(this.#json.decoder);
    const added = new Map(this.#json.added_tokens.map(({ id, content }) => [id, content]));
    const pieces = Array.from({ length: size }, (_, id) =>
      added.has(id)
        ? new TextEncoder().encode(added.get(id))
        : read(this.#tokenizer.id_to_token(id) ?? ""),
    );
    const named = this.#specialIds.get(this.#files.eosToken ?? "");
    const endTokens = named === undefined ? this.#files.endIds : [...this.#files.endIds, named];
    return buildVocabularyTable(pieces, [...this.#specialIds.values()], endTokens);
  }

  #alias(id: number): string {
    return `\uE000${this.#secret}${id}\uE001`;
  }

  #encode(pieces: readonly Piece[], addsStart: boolean): number[] {
    const text = pieces.map((piece) => (typeof piece === "string" ? piece : this.#alias(piece)));
    const { ids, tokens } = this.#tokenizer.encode(text.join(""), {
      add_special_tokens: addsStart,
    });
    // The post-processor adds special tokens under their real names, so map those to ids here.
    return tokens.map((name: string, i: number) => this.#specialIds.get(name) ?? ids[i]!);
  }
}
