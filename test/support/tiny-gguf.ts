/** Tiny GGUF files: the tiny checkpoints converted, and a model for each other kind of memory. */
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { range, seeded } from "./random.ts";
import { predictable, variant } from "./tiny-checkpoint.ts";
import { END, tokenizerConfig, tokenizerJson, VOCAB_SIZE } from "./tiny-tokenizer.ts";

const WIDTH = 64;
const [NORMAL, CONTROL, UNUSED] = [1, 3, 5];
export const float = (value) => ({ type: 6, bytes: Buffer.from(Float32Array.of(value).buffer) });

const names = [
  ...Object.keys(tokenizerJson.model.vocab).sort(
    (a, b) => tokenizerJson.model.vocab[a] - tokenizerJson.model.vocab[b],
  ),
  ...tokenizerJson.added_tokens.map((token) => token.content),
];
const kindOf = (id) => (id < END ? NORMAL : id < names.length ? CONTROL : UNUSED);
const TOKENIZER = {
  "tokenizer.ggml.model": "gpt2",
  "tokenizer.ggml.pre": "gpt-2",
  "tokenizer.ggml.tokens": range(VOCAB_SIZE).map((id) => names[id] ?? `[PAD${id}]`),
  "tokenizer.ggml.token_type": range(VOCAB_SIZE).map((id) => int(kindOf(id))),
  "tokenizer.ggml.merges": tokenizerJson.model.merges.map((pair) => pair.join(" ")),
  "tokenizer.ggml.bos_token_id": END,
  "tokenizer.ggml.eos_token_id": END,
  "tokenizer.chat_template": tokenizerConfig.chat_template,
};

const RENAMES = Object.entries({
  "model.embed_tokens": "token_embd",
  "model.norm": "output_norm",
  lm_head: "output",
  "model.layers": "blk",
  input_layernorm: "attn_norm",
  post_attention_layernorm: "ffn_norm",
  "self_attn.o_proj": "attn_output",
  "self_attn.": "attn_",
  "mlp.": "ffn_",
  _proj: "",
});

function convert({ config, tensors }) {
  const architecture = config.model_type;
  const head = config.head_dim ?? WIDTH / config.num_attention_heads;
  const converted = Object.entries(tensors).map(([name, tensor]) => [
    RENAMES.reduce((text, [from, to]) => text.replace(from, to), name),
    architecture === "llama" && /[qk]_proj/.test(name) ? interleaved(tensor, head) : tensor,
  ]);
  return {
    architecture,
    tensors: Object.fromEntries(converted),
    shape: {
      context_length: config.max_position_embeddings,
      feed_forward_length: config.intermediate_size,
      "attention.head_count": config.num_attention_heads,
      "attention.head_count_kv": config.num_key_value_heads,
      "attention.key_length": head,
      "attention.value_length": head,
    },
  };
}

/** llama.cpp's Llama rotates neighbouring pairs, where transformers rotates the two halves. */
function interleaved({ shape, values }, head) {
  const rowOf = (row) => row - (row % head) + ((row % head) >> 1) + (row % 2) * (head / 2);
  const at = (i) => values[rowOf(Math.floor(i / WIDTH)) * WIDTH + (i % WIDTH)];
  return { shape, values: values.map((_, i) => at(i)) };
}

/** Adds random tensors to some layers. A vector is near 1, and a matrix keeps its input's scale. */
function withTensors(model, layers, shapes) {
  const random = seeded(5);
  for (const layer of layers) {
    for (const [name, shape] of Object.entries(shapes)) {
      const draw = () =>
        shape.length === 1 ? 1 + 0.1 * random.bell() : random.bell() / Math.sqrt(shape[1]);
      const values = Float32Array.from({ length: shape.reduce((a, b) => a * b) }, draw);
      if (name === "ssm_a") values.fill(-0.1);
      model.tensors[`blk.${layer}.${name}`] = { shape, values };
    }
  }
  return model;
}

function without(model, pattern) {
  const tensors = Object.entries(model.tensors).filter(([name]) => !pattern.test(name));
  return { ...model, tensors: Object.fromEntries(tensors) };
}

const as = (model, architecture, shape) => ({
  ...{ ...model, architecture },
  shape: { ...model.shape, ...shape },
});

const MODELS = {
  smollm2: () => convert(variant("smollm2")),
  qwen3: () => convert(variant("qwen3")),
  predictable: () => convert(predictable()),
  sliding: () =>
    withTensors(as(MODELS.smollm2(), "gemma2", { "attention.sliding_window": 6 }), [0, 1], {
      "post_attention_norm.weight": [WIDTH],
      "post_ffw_norm.weight": [WIDTH],
    }),
  recurrent() {
    const state = { "ssm.conv_kernel": 4, "ssm.state_size": 16, "ssm.time_step_rank": 4 };
    const shape = { ...state, "ssm.inner_size": 128, "attention.head_count": 0 };
    const bare = without(MODELS.smollm2(), /ffn|attn_(?!norm)/);
    return withTensors(as(bare, "mamba", { ...shape, "attention.head_count_kv": 0 }), [0, 1], {
      ...{ "ssm_in.weight": [256, WIDTH], "ssm_out.weight": [WIDTH, 128] },
      ...{ "ssm_conv1d.weight": [128, 4], "ssm_conv1d.bias": [128], "ssm_x.weight": [36, 128] },
      ...{ "ssm_dt.weight": [128, 4], "ssm_dt.bias": [128], ssm_a: [128, 16], ssm_d: [128] },
    });
  },
  hybrid() {
    const shape = { "shortconv.l_cache": 3, "attention.head_count_kv": [0, 1] };
    const model = as(without(MODELS.smollm2(), /0\.attn_(?!norm)|^output_norm/), "lfm2", shape);
    model.tensors["token_embd_norm.weight"] = model.tensors["blk.0.attn_norm.weight"];
    withTensors(model, [1], { "attn_q_norm.weight": [16], "attn_k_norm.weight": [16] });
    return withTensors(model, [0], {
      "shortconv.conv.weight": [WIDTH, 3],
      "shortconv.in_proj.weight": [3 * WIDTH, WIDTH],
      "shortconv.out_proj.weight": [WIDTH, WIDTH],
    });
  },
};

/** Returns the path of the file, or of its first part. `more` adds to the metadata. */
export function writeGguf(folder, kind, { name = kind, parts = 1, more = {} } = {}) {
  const { architecture, shape, tensors } = MODELS[kind]();
  const common = { block_count: 2, embedding_length: WIDTH };
  const own = { ...common, "attention.layer_norm_rms_epsilon": float(1e-6), ...shape };
  const metadata = {
    "general.architecture": architecture,
    ...Object.fromEntries(Object.entries(own).map(([key, v]) => [`${architecture}.${key}`, v])),
    ...TOKENIZER,
    ...more,
  };
  const all = Object.entries(tensors);
  const paths = range(parts).map((part) => {
    const number = (n) => String(n).padStart(5, "0");
    const suffix = parts > 1 ? `-${number(part + 1)}-of-${number(parts)}` : "";
    const split = parts > 1 && {
      ...{ "split.no": short(part), "split.count": short(parts) },
      "split.tensors.count": int(all.length),
    };
    const path = join(folder, `${name}${suffix}.gguf`);
    const share = all.filter((_, i) => i % parts === part);
    writeFileSync(path, fileOf({ ...(part === 0 && metadata), ...split }, share));
    return path;
  });
  return paths[0];
}

export function rewrite(path, change) {
  writeFileSync(path, change(readFileSync(path)));
  return path;
}

function fileOf(metadata, tensors) {
  const padded = (bytes) => Buffer.concat([bytes], 32 * Math.ceil(bytes.length / 32));
  const data = tensors.map(([, { values }]) => padded(Buffer.from(values.buffer)));
  const entries = Object.entries(metadata).filter(([, value]) => value !== undefined);
  const header = [Buffer.from("GGUF"), u32(3), u64(tensors.length), u64(entries.length)];
  for (const [key, value] of entries) {
    const { type, bytes } = typed(value);
    header.push(typed(key).bytes, u32(type), bytes);
  }
  let offset = 0;
  for (const [i, [name, { shape }]] of tensors.entries()) {
    header.push(typed(name).bytes, u32(shape.length), ...shape.toReversed().map(u64));
    header.push(u32(0), u64(offset));
    offset += data[i].length;
  }
  return Buffer.concat([padded(Buffer.concat(header)), ...data]);
}

function typed(value) {
  if (typeof value === "number") return { type: 4, bytes: u32(value) };
  if (typeof value === "boolean") return { type: 7, bytes: Buffer.of(Number(value)) };
  if (typeof value === "string")
    return { type: 8, bytes: Buffer.concat([u64(Buffer.byteLength(value)), Buffer.from(value)]) };
  if (!Array.isArray(value)) return value;
  const items = value.map(typed);
  const head = [u32(items[0].type), u64(items.length)];
  return { type: 9, bytes: Buffer.concat([...head, ...items.map((item) => item.bytes)]) };
}

export function int(value) {
  return { type: 5, bytes: u32(value) };
}

function short(value) {
  return { type: 2, bytes: Buffer.from(Uint16Array.of(value).buffer) };
}

function u32(value) {
  return Buffer.from(Uint32Array.of(value).buffer);
}

function u64(value) {
  return Buffer.from(BigUint64Array.of(BigInt(value)).buffer);
}
