/** The tiny checkpoints as GGUF models, and some with other kinds of memory that are made from them. */
import { seeded } from "../random.ts";
import { predictable, variant } from "../tiny-checkpoint.ts";

export const WIDTH = 64;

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
  const permuteRow = (row) => row - (row % head) + ((row % head) >> 1) + (row % 2) * (head / 2);
  const at = (i) => values[permuteRow(Math.floor(i / WIDTH)) * WIDTH + (i % WIDTH)];
  return { shape, values: values.map((_, i) => at(i)) };
}

/** Adds random tensors to some layers. A vector is near 1, and a matrix keeps its input's scale. */
export function withTensors(model, layers, shapes, random = seeded(5)) {
  for (const layer of layers) {
    for (const [name, shape] of Object.entries(shapes)) {
      const draw = () =>
        shape.length === 1 ? 1 + 0.1 * random.bell() : random.bell() / Math.sqrt(shape.at(-1));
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
  ...model,
  architecture,
  shape: { ...model.shape, ...shape },
});

export const CONVERTED = {
  smollm2: () => convert(variant("smollm2")),
  qwen3: () => convert(variant("qwen3")),
  predictable: () => convert(predictable()),
  sliding: () =>
    withTensors(as(CONVERTED.smollm2(), "gemma2", { "attention.sliding_window": 6 }), [0, 1], {
      "post_attention_norm.weight": [WIDTH],
      "post_ffw_norm.weight": [WIDTH],
    }),
  recurrent() {
    const state = { "ssm.conv_kernel": 4, "ssm.state_size": 16, "ssm.time_step_rank": 4 };
    const shape = { ...state, "ssm.inner_size": 128, "attention.head_count": 0 };
    const bare = without(CONVERTED.smollm2(), /ffn|attn_(?!norm)/);
    return withTensors(as(bare, "mamba", { ...shape, "attention.head_count_kv": 0 }), [0, 1], {
      "ssm_in.weight": [256, WIDTH],
      "ssm_out.weight": [WIDTH, 128],
      "ssm_conv1d.weight": [128, 4],
      "ssm_conv1d.bias": [128],
      "ssm_x.weight": [36, 128],
      "ssm_dt.weight": [128, 4],
      "ssm_dt.bias": [128],
      ssm_a: [128, 16],
      ssm_d: [128],
    });
  },
  hybrid() {
    const shape = { "shortconv.l_cache": 3, "attention.head_count_kv": [0, 1] };
    const model = as(without(CONVERTED.smollm2(), /0\.attn_(?!norm)|^output_norm/), "lfm2", shape);
    model.tensors["token_embd_norm.weight"] = model.tensors["blk.0.attn_norm.weight"];
    withTensors(model, [1], { "attn_q_norm.weight": [16], "attn_k_norm.weight": [16] });
    return withTensors(model, [0], {
      "shortconv.conv.weight": [WIDTH, 3],
      "shortconv.in_proj.weight": [3 * WIDTH, WIDTH],
      "shortconv.out_proj.weight": [WIDTH, WIDTH],
    });
  },
};
