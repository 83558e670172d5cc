/** A byte-level tokenizer: token N is byte N, then " a" to " z", then three special tokens. */
import { CheckpointTokenizer } from "../../core/text/tokenizer.ts";
import { range } from "./random.ts";

export const VOCAB_SIZE = 288;
export const [END, TURN_START, TURN_END] = [282, 283, 284];
export const letter = (name) => 256 + name.charCodeAt(0) - 97;

const isPrintable = (byte) => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
const others = range(256).filter((byte) => !isPrintable(byte));
const spell = (byte) => String.fromCharCode(isPrintable(byte) ? byte : 256 + others.indexOf(byte));
const letters = range(26).map((i) => spell(97 + i));
const byteLevel = {
  type: "ByteLevel",
  add_prefix_space: false,
  trim_offsets: true,
  use_regex: true,
};

export const tokenizerJson = {
  version: "1.0",
  added_tokens: ["<|endoftext|>", "<|im_start|>", "<|im_end|>"].map((content, i) => ({
    id: END + i,
    content,
    special: true,
    single_word: false,
    lstrip: false,
    rstrip: false,
    normalized: false,
  })),
  normalizer: null,
  pre_tokenizer: byteLevel,
  post_processor: null,
  decoder: byteLevel,
  model: {
    type: "BPE",
    vocab: Object.fromEntries(
      [...range(256).map(spell), ...letters.map((one) => `Ġ${one}`)].map((name, id) => [name, id]),
    ),
    merges: letters.map((one) => ["Ġ", one]),
  },
};

export const tokenizerConfig = {
  eos_token: "<|endoftext|>",
  chat_template:
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>{% endfor %}" +
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}",
};

/** This tokenizer with another template, and more added tokens: `markers` are not special. */
export function openTinyTokenizer({ chatTemplate, markers = [], specials = [], json = {} }) {
  const added = [...markers, ...specials].map((content, i) => ({
    id: TURN_END + 1 + i,
    content,
    special: i >= markers.length,
    normalized: false,
  }));
  const files = {
    json: { ...tokenizerJson, added_tokens: [...tokenizerJson.added_tokens, ...added], ...json },
    chatTemplate,
    bosToken: "<|endoftext|>",
    eosToken: "<|im_end|>",
    startIds: [END],
    endIds: [TURN_END, END],
    digest: "",
  };
  const tokenizer = new CheckpointTokenizer(files, "tiny");
  return { tokenizer, table: tokenizer.vocabulary(TURN_END + 1 + added.length) };
}
