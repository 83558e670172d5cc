/** A GGUF model as llama.cpp has loaded it, and its vocabulary. */
import { Context } from "./context.ts";
import { library, type Pointer, viewMemory } from "./library.ts";
import { create } from "./log.ts";
import type { CONTEXT_PARAMS, Fields, MODEL_PARAMS } from "./structs.ts";

export interface ModelFacts {
  architecture: string;
  layers: number;
  trainedContext: number;
  isRecurrent: boolean;
  isHybrid: boolean;
  /** The sliding window or attention chunk, in tokens. 0 if there is none. */
  window: number;
  /** About how many tokens sparse attention selects. 0 if attention is dense. */
  sparseTokens: number;
  /** How many multi-token prediction (MTP) layers the metadata declares. */
  headLayers: number;
  /** False for encoders and diffusion models. */
  isCausal: boolean;
}

export interface TokenFacts {
  bytes: Uint8Array;
  isSpecial: boolean;
  /** An added token, which llama.cpp recognises even in plain text. */
  isUserDefined: boolean;
  endsText: boolean;
  /** Whether the token absorbs the white space before it, and after it. */
  stripsLeft: boolean;
  stripsRight: boolean;
}

export interface VocabularyFacts {
  size: number;
  isByteLevel: boolean;
  chatTemplate: string | undefined;
  /** A second template for chats with tools, if the model has one. */
  toolTemplate: string | undefined;
  /** The tokens that mark a fill-in-the-middle prompt, if the model has all three. */
  fim: { prefix: number; suffix: number; middle: number } | undefined;
  bos: number | undefined;
  eos: number | undefined;
  addsBos: boolean;
  /** Tokens that must never be sampled. */
  suppressed: number[];
}

const ATTRIBUTE = { unknown: 1, control: 8, userDefined: 16, stripsLeft: 128, stripsRight: 256 };
const VOCABULARY = { none: 0, byteLevel: 2 };

export class Model implements Disposable {
  /** What llama.cpp warned of while loading it. */
  readonly warnings: string[];
  readonly #llama = library();
  readonly #pointer: Pointer;
  readonly #vocab: Pointer;
  readonly #text = Buffer.alloc(4096);

  /** For a model in several files, `path` is the first. */
  constructor(path: string, params: Fields<typeof MODEL_PARAMS>) {
    const llama = this.#llama;
    const all = { ...llama.llama_model_default_params(), ...params };
    const { pointer, warnings } = create(`${path} cannot be loaded.`, () =>
      llama.llama_model_load_from_file(path, all),
    );
    this.#pointer = pointer;
    this.warnings = warnings;
    this.#vocab = llama.llama_model_get_vocab(this.#pointer);
    if (llama.llama_vocab_type(this.#vocab) !== VOCABULARY.none) return;
    this[Symbol.dispose]();
    throw new Error(`${path} has no tokenizer.`);
  }

  facts(): ModelFacts {
    const [llama, model] = [this.#llama, this.#pointer];
    const architecture = this.#readMetadata("general.architecture");
    const indexer = (key: string): number =>
      Number(this.#readMetadata(`${architecture}.attention.indexer.${key}`));
    return {
      architecture,
      layers: llama.llama_model_n_layer(model),
      trainedContext: llama.llama_model_n_ctx_train(model),
      isRecurrent: llama.llama_model_is_recurrent(model),
      isHybrid: llama.llama_model_is_hybrid(model),
      window: llama.llama_model_n_swa(model),
      sparseTokens: indexer("top_k") * (indexer("block_size") || 1),
      headLayers: llama.llama_model_n_layer_nextn(model),
      isCausal: !llama.llama_model_has_encoder(model) && !llama.llama_model_is_diffusion(model),
    };
  }

  vocabulary(): VocabularyFacts {
    const [llama, vocab] = [this.#llama, this.#vocab];
    const count = new Int32Array(1);
    const list = llama.llama_vocab_get_suppress_tokens(vocab, count);
    const ifAny = (token: number): number | undefined => (token < 0 ? undefined : token);
    const fim = {
      prefix: llama.llama_vocab_fim_pre(vocab),
      suffix: llama.llama_vocab_fim_suf(vocab),
      middle: llama.llama_vocab_fim_mid(vocab),
    };
    return {
      size: llama.llama_vocab_n_tokens(vocab),
      isByteLevel: llama.llama_vocab_type(vocab) === VOCABULARY.byteLevel,
      chatTemplate: llama.llama_model_chat_template(this.#pointer, null) ?? undefined,
      toolTemplate: llama.llama_model_chat_template(this.#pointer, "tool_use") ?? undefined,
      fim: Object.values(fim).every((token) => token >= 0) ? fim : undefined,
      bos: ifAny(llama.llama_vocab_bos(vocab)),
      eos: ifAny(llama.llama_vocab_eos(vocab)),
      addsBos: llama.llama_vocab_get_add_bos(vocab),
      suppressed: count[0] ? [...new Int32Array(viewMemory(list, 4 * count[0]))] : [],
    };
  }

  token(id: number): TokenFacts {
    const [llama, vocab, text] = [this.#llama, this.#vocab, this.#text];
    const attributes: number = llama.llama_vocab_get_attr(vocab, id);
    const length: number = llama.llama_token_to_piece(vocab, id, text, text.length, 0, true);
    if (length < 0) throw new Error(`The model's token ${id} is ${-length} bytes long.`);
    return {
      bytes: new Uint8Array(text.subarray(0, length)),
      isSpecial: Boolean(attributes & (ATTRIBUTE.control | ATTRIBUTE.unknown)),
      isUserDefined: Boolean(attributes & ATTRIBUTE.userDefined),
      endsText: llama.llama_vocab_is_eog(vocab, id),
      stripsLeft: Boolean(attributes & ATTRIBUTE.stripsLeft),
      stripsRight: Boolean(attributes & ATTRIBUTE.stripsRight),
    };
  }

  /** Tokenizes plain text. No special token is added or recognised. */
  tokenize(text: string): number[] {
    const bytes = Buffer.from(text);
    for (let room = bytes.length + 1; ; ) {
      const tokens = new Int32Array(room);
      const input = [this.#vocab, bytes, bytes.length];
      const count: number = this.#llama.llama_tokenize(...input, tokens, room, false, false);
      if (count >= 0) return Array.from(tokens.subarray(0, count));
      room = -count;
    }
  }

  openContext(params: Fields<typeof CONTEXT_PARAMS>, failure: string): Context {
    return new Context(this.#pointer, params, failure);
  }

  [Symbol.dispose](): void {
    this.#llama.llama_model_free(this.#pointer);
  }

  /** Returns "" if the key is absent. */
  #readMetadata(key: string): string {
    const text = this.#text;
    const length = this.#llama.llama_model_meta_val_str(this.#pointer, key, text, text.length);
    return text.toString("utf8", 0, Math.max(0, length));
  }
}

/** Lists the tensors in one GGUF file. Returns none if it cannot be read: loading it will say why. */
export function listTensors(path: string): string[] {
  const ggml = library();
  const file = ggml.gguf_init_from_file(path, { no_alloc: true, ctx: null });
  if (!file) return [];
  const length = Number(ggml.gguf_get_n_tensors(file));
  const names = Array.from({ length }, (_, index): string =>
    ggml.gguf_get_tensor_name(file, index),
  );
  ggml.gguf_free(file);
  return names;
}
