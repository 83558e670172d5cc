/** Checkpoints of every supported kind, small enough to make in a moment from a seed. */
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { range, seeded } from "./random.ts";
import { END, letter, tokenizerConfig, tokenizerJson, VOCAB_SIZE } from "./tiny-tokenizer.ts";

const WIDTH = 64;
const INNER = 128;
const common = { vocab_size: VOCAB_SIZE, bos_token_id: END, eos_token_id: END };
const llama = {
  ...common,
  model_type: "llama",
  num_hidden_layers: 2,
  hidden_size: WIDTH,
  intermediate_size: INNER,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  max_position_embeddings: 256,
  tie_word_embeddings: false,
};
const scaling = { factor: 4, original_max_position_embeddings: 64 };

export const VARIANTS = {
  gpt2: {
    config: {
      ...common,
      model_type: "gpt2",
      n_layer: 2,
      n_embd: WIDTH,
      n_head: 4,
      n_positions: 256,
    },
  },
  llama3: {
    dtype: "BF16",
    shards: 3,
    config: {
      ...llama,
      rope_theta: 500,
      rope_scaling: { rope_type: "llama3", ...scaling, low_freq_factor: 1, high_freq_factor: 4 },
    },
  },
  smollm2: { config: { ...llama, num_key_value_heads: 1, tie_word_embeddings: true } },
  linear: {
    config: { ...llama, num_key_value_heads: 4, rope_scaling: { type: "linear", factor: 2 } },
  },
  qwen2: {
    dtype: "F16",
    config: { ...llama, model_type: "qwen2", rope_scaling: { rope_type: "yarn", ...scaling } },
  },
  qwen3: { config: { ...llama, model_type: "qwen3", head_dim: 32, tie_word_embeddings: true } },
  // No size is a multiple of a vector, and a group of heads is larger than a kernel's tile.
  uneven: {
    dtype: "BF16",
    config: {
      ...llama,
      hidden_size: 42,
      intermediate_size: 75,
      num_attention_heads: 7,
      num_key_value_heads: 1,
      head_dim: 18,
      attention_bias: true,
      mlp_bias: true,
    },
  },
  "uneven-gpt2": {
    config: { ...common, model_type: "gpt2", n_layer: 2, n_embd: 45, n_head: 3, n_positions: 250 },
  },
};

export const variant = (name) => ({
  ...VARIANTS[name],
  tensors: createTensors(VARIANTS[name].config, seeded(1), 1),
});

export const writeVariant = (parent, name) => write(join(parent, name), variant(name));

export const writePredictable = (parent, { name = "tiny", ...options } = {}) =>
  write(join(parent, name), predictable(options));

/**
 * A model whose greedy output is known. " a" to " f" go round in a circle, and a new line leads
 * into it; " u" to " z" lead to the end of the text; and "😀" repeats. Its layers still stir the
 * logits, so that a wrong cache or mask changes what is sampled.
 */
export function predictable({ context = 8192, seed = 2, layers = 2 } = {}) {
  const config = { ...llama, max_position_embeddings: context, num_hidden_layers: layers };
  const tensors = createTensors(config, seeded(seed), 0.2);
  const paths = [
    [..."abcdefa"].map(letter),
    [10, letter("a")],
    [...[..."uvwxyz"].map(letter), END],
  ];
  const next = range(VOCAB_SIZE).map((token) => 33 + ((7 * token + 3) % 94));
  for (const path of [...paths, [0xf0, 0x9f, 0x98, 0x80, 0xf0]]) {
    for (let i = 1; i < path.length; i++) next[path[i - 1]] = path[i];
  }
  const embedding = tensors["model.embed_tokens.weight"].values;
  const head = tensors["lm_head.weight"].values.fill(0);
  for (const [i, value] of embedding.entries()) {
    head[next[Math.floor(i / WIDTH)] * WIDTH + (i % WIDTH)] += 0.14 * value;
  }
  return { config, tensors };
}

/** `stir` scales what each layer adds to the embedding. */
function createTensors(config, random, stir) {
  const tensors = {};
  const width = config.hidden_size ?? config.n_embd;
  const heads = config.num_attention_heads;
  const add = (name, shape, spread, mean = 0) => {
    const length = shape.reduce((a, b) => a * b);
    const values = Float32Array.from({ length }, () => mean + spread * random.bell());
    tensors[name] = { shape, values };
  };
  const norm = (name, size = width) => add(`${name}.weight`, [size], 0.1, 1);

  if (config.model_type === "gpt2") {
    add("transformer.wte.weight", [VOCAB_SIZE, width], 0.3);
    add("transformer.wpe.weight", [config.n_positions, width], 0.3);
    const dense = {
      "attn.c_attn": [width, 3 * width],
      "attn.c_proj": [width, width],
      "mlp.c_fc": [width, 4 * width],
      "mlp.c_proj": [4 * width, width],
    };
    for (const name of ["ln_f", "h.0.ln_1", "h.0.ln_2", "h.1.ln_1", "h.1.ln_2"]) {
      norm(`transformer.${name}`);
      add(`transformer.${name}.bias`, [width], 0.1);
    }
    for (const layer of [0, 1]) {
      for (const [name, shape] of Object.entries(dense)) {
        add(`transformer.h.${layer}.${name}.weight`, shape, 1 / Math.sqrt(shape[0]));
        add(`transformer.h.${layer}.${name}.bias`, [shape[1]], 0.1);
      }
    }
    return tensors;
  }

  const head = config.head_dim ?? width / heads;
  add("model.embed_tokens.weight", [VOCAB_SIZE, width], config.tie_word_embeddings ? 0.3 : 1);
  if (!config.tie_word_embeddings) add("lm_head.weight", [VOCAB_SIZE, width], 0.3);
  norm("model.norm");
  for (const at of range(config.num_hidden_layers).map((layer) => `model.layers.${layer}`)) {
    const dense = (name, rows, columns, scale = 1) => {
      add(`${at}.${name}.weight`, [rows, columns], scale / Math.sqrt(columns));
      if (name.startsWith("mlp") ? config.mlp_bias : config.attention_bias)
        add(`${at}.${name}.bias`, [rows], 0.3);
    };
    for (const name of "qkv") {
      const rows = head * (name === "q" ? heads : config.num_key_value_heads);
      dense(`self_attn.${name}_proj`, rows, width);
      if (config.model_type === "qwen2") add(`${at}.self_attn.${name}_proj.bias`, [rows], 0.3);
      if (config.model_type === "qwen3" && name !== "v") norm(`${at}.self_attn.${name}_norm`, head);
    }
    dense("self_attn.o_proj", width, heads * head, stir);
    dense("mlp.gate_proj", config.intermediate_size, width);
    dense("mlp.up_proj", config.intermediate_size, width);
    dense("mlp.down_proj", width, config.intermediate_size, stir);
    norm(`${at}.input_layernorm`);
    norm(`${at}.post_attention_layernorm`);
  }
  return tensors;
}

const ENCODE = {
  F32: (values) => values,
  F16: (values) => Float16Array.from(values),
  BF16: (values) => Uint16Array.from(new Uint32Array(values.buffer), (bits) => bits >>> 16),
};

export function write(folder, { config, dtype = "F32", shards = 1, tensors }) {
  const writeJson = (name, value) => writeFileSync(join(folder, name), JSON.stringify(value));
  mkdirSync(folder, { recursive: true });
  writeJson("config.json", config);
  writeJson("tokenizer.json", tokenizerJson);
  writeJson("tokenizer_config.json", config.model_type === "gpt2" ? {} : tokenizerConfig);

  const nameShard = (i) => (shards > 1 ? `model-${i % shards}.safetensors` : "model.safetensors");
  const weightMap = Object.fromEntries(Object.keys(tensors).map((name, i) => [name, nameShard(i)]));
  if (shards > 1)
    writeJson("model.safetensors.index.json", { metadata: {}, weight_map: weightMap });
  for (const [file, names] of Map.groupBy(Object.keys(tensors), (name) => weightMap[name])) {
    const header = { __metadata__: { format: "pt" } };
    const data = names.map((name) => Buffer.from(ENCODE[dtype](tensors[name].values).buffer));
    let end = 0;
    for (const [i, name] of names.entries()) {
      header[name] = {
        dtype,
        shape: tensors[name].shape,
        data_offsets: [end, end + data[i].length],
      };
      end += data[i].length;
    }
    const json = Buffer.from(JSON.stringify(header));
    const size = Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer);
    writeFileSync(join(folder, file), Buffer.concat([size, json, ...data]));
  }
  return folder;
}

if (import.meta.main) for (const name of Object.keys(VARIANTS)) writeVariant(process.argv[2], name);
