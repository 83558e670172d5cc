/** Tiny GGUF files: the tiny checkpoints converted, and a model for each other kind of memory. */
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { CONVERTED, WIDTH } from "./gguf/converted.ts";
import { encodeGguf, float, int, short } from "./gguf/encode.ts";
import { FAMILIES } from "./gguf/families.ts";
import { range } from "./random.ts";
import { END, tokenizerConfig, tokenizerJson, VOCAB_SIZE } from "./tiny-tokenizer.ts";

export { int };

const [NORMAL, CONTROL, UNUSED] = [1, 3, 5];

const names = [
  ...Object.keys(tokenizerJson.model.vocab).sort(
    (a, b) => tokenizerJson.model.vocab[a] - tokenizerJson.model.vocab[b],
  ),
  ...tokenizerJson.added_tokens.map((token) => token.content),
];
const classifyToken = (id) => (id < END ? NORMAL : id < names.length ? CONTROL : UNUSED);
const TOKENIZER = {
  "tokenizer.ggml.model": "gpt2",
  "tokenizer.ggml.pre": "gpt-2",
  "tokenizer.ggml.tokens": range(VOCAB_SIZE).map((id) => names[id] ?? `[PAD${id}]`),
  "tokenizer.ggml.token_type": range(VOCAB_SIZE).map((id) => int(classifyToken(id))),
  "tokenizer.ggml.merges": tokenizerJson.model.merges.map((pair) => pair.join(" ")),
  "tokenizer.ggml.bos_token_id": END,
  "tokenizer.ggml.eos_token_id": END,
  "tokenizer.chat_template": tokenizerConfig.chat_template,
};

const MODELS = { ...CONVERTED, ...FAMILIES };

/** Returns the path of the file, or of its first part. `more` adds to the metadata, and `omit` matches tensors to leave out. */
export function writeGguf(folder, kind, { name = kind, parts = 1, more = {}, omit } = {}) {
  const { architecture, shape, tensors } = MODELS[kind]();
  const common = { block_count: 2, embedding_length: WIDTH };
  const own = { ...common, "attention.layer_norm_rms_epsilon": float(1e-6), ...shape };
  const metadata = {
    "general.architecture": architecture,
    ...Object.fromEntries(Object.entries(own).map(([key, v]) => [`${architecture}.${key}`, v])),
    ...TOKENIZER,
    ...more,
  };
  const all = Object.entries(tensors).filter(([name]) => !omit?.test(name));
  const paths = range(parts).map((part) => {
    const number = (n) => String(n).padStart(5, "0");
    const suffix = parts > 1 ? `-${number(part + 1)}-of-${number(parts)}` : "";
    const split = parts > 1 && {
      "split.no": short(part),
      "split.count": short(parts),
      "split.tensors.count": int(all.length),
    };
    const path = join(folder, `${name}${suffix}.gguf`);
    const share = all.filter((_, i) => i % parts === part);
    writeFileSync(path, encodeGguf({ ...(part === 0 && metadata), ...split }, share));
    return path;
  });
  return paths[0];
}

export function rewrite(path, change) {
  writeFileSync(path, change(readFileSync(path)));
  return path;
}
