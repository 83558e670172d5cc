/** Today's architectures, with random weights and with windows and sparse budgets of a few tokens. */
import { range, seeded } from "../random.ts";
import { CONVERTED, WIDTH, withTensors } from "./converted.ts";
import { float } from "./encode.ts";

const [HEADS, HEAD, INNER, RANK, EXPERTS] = [2, 32, 32, 32, 2];
const ALL_HEADS = HEADS * HEAD;

const weights = (shapes) =>
  Object.fromEntries(Object.entries(shapes).map(([name, shape]) => [`${name}.weight`, shape]));
const norms = (size, ...names) => weights(Object.fromEntries(names.map((name) => [name, [size]])));
const feedForward = (suffix = "", ...experts) =>
  weights({
    [`ffn_gate${suffix}`]: [...experts, INNER, WIDTH],
    [`ffn_up${suffix}`]: [...experts, INNER, WIDTH],
    [`ffn_down${suffix}`]: [...experts, WIDTH, INNER],
  });
const attention = (queries = ALL_HEADS) =>
  weights({
    attn_q: [queries, WIDTH],
    attn_k: [HEAD, WIDTH],
    attn_v: [HEAD, WIDTH],
    attn_output: [WIDTH, ALL_HEADS],
  });
const QK_NORMS = norms(HEAD, "attn_q_norm", "attn_k_norm");
const ROUTED = { "ffn_gate_inp.weight": [EXPERTS, WIDTH], ...feedForward("_exps", EXPERTS) };
const MIXTURE = { ...ROUTED, ...feedForward("_shexp"), "exp_probs_b.bias": [EXPERTS] };
const NEXTN = {
  "nextn.eh_proj.weight": [WIDTH, 2 * WIDTH],
  ...norms(WIDTH, "nextn.enorm", "nextn.hnorm"),
};

const SHAPE = {
  context_length: 1024,
  feed_forward_length: INNER,
  "attention.head_count": HEADS,
  "attention.head_count_kv": 1,
  "attention.key_length": HEAD,
  "attention.value_length": HEAD,
};
/** Every expert is used, so that rounding cannot change a route. */
const MIXTURE_SHAPE = {
  expert_count: EXPERTS,
  expert_used_count: EXPERTS,
  expert_shared_count: 1,
  expert_feed_forward_length: INNER,
  expert_gating_func: 2,
};
/** With many heads no index score is 0. Ties would be broken by where the cells happen to lie. */
const INDEXER = { heads: 32, size: 64 };
const indexerShape = (heads, topK) => ({
  "attention.indexer.head_count": heads,
  "attention.indexer.key_length": INDEXER.size,
  "attention.indexer.top_k": topK,
});

/** `layers` has each layer's tensor shapes. The embeddings are those of the predictable model. */
function build(architecture, shape, layers, others = {}) {
  const { tensors } = CONVERTED.predictable();
  const outside = Object.entries(tensors).filter(([name]) => !name.startsWith("blk."));
  const model = {
    architecture,
    shape: { ...SHAPE, block_count: layers.length, ...shape },
    tensors: Object.fromEntries(outside),
  };
  const random = seeded(6);
  for (const [layer, shapes] of layers.entries())
    withTensors(model, [layer], { ...norms(WIDTH, "attn_norm"), ...shapes }, random);
  for (const [name, tensor] of Object.entries(withTensors({ tensors: {} }, [0], others).tensors))
    model.tensors[name.replace("blk.0.", "")] = tensor;
  return model;
}

function scale(model, pattern, factor) {
  for (const [name, tensor] of Object.entries(model.tensors)) {
    if (pattern.test(name)) tensor.values = tensor.values.map((value) => factor * value);
  }
  return model;
}

function qwen35(hasHead) {
  const common = { ...norms(WIDTH, "post_attention_norm"), ...feedForward() };
  const deltaNet = {
    ...common,
    ...weights({
      attn_qkv: [2 * HEAD + ALL_HEADS, WIDTH],
      attn_gate: [ALL_HEADS, WIDTH],
      ssm_conv1d: [2 * HEAD + ALL_HEADS, 4],
      ssm_alpha: [HEADS, WIDTH],
      ssm_beta: [HEADS, WIDTH],
      ssm_norm: [HEAD],
      ssm_out: [WIDTH, ALL_HEADS],
    }),
    "ssm_dt.bias": [HEADS],
    ssm_a: [HEADS],
  };
  const gated = { ...common, ...attention(2 * ALL_HEADS), ...QK_NORMS };
  const shape = {
    full_attention_interval: 2,
    nextn_predict_layers: Number(hasHead),
    "rope.dimension_sections": [4, 4, 8, 0],
    "ssm.conv_kernel": 4,
    "ssm.inner_size": ALL_HEADS,
    "ssm.state_size": HEAD,
    "ssm.time_step_rank": HEADS,
    "ssm.group_count": 1,
  };
  return build("qwen35", shape, [deltaNet, gated, ...(hasHead ? [{ ...gated, ...NEXTN }] : [])]);
}

/** DeepSeek's sparse attention over a latent cache. */
function sparseLatent(architecture, hasHead) {
  const rope = HEAD / 2;
  const layer = {
    ...norms(WIDTH, "ffn_norm"),
    ...norms(RANK, "attn_q_a_norm", "attn_kv_a_norm"),
    ...weights({
      attn_q_a: [RANK, WIDTH],
      attn_q_b: [ALL_HEADS, RANK],
      attn_kv_a_mqa: [RANK + rope, WIDTH],
      attn_k_b: [HEADS, RANK, HEAD - rope],
      attn_v_b: [HEADS, HEAD, RANK],
      attn_output: [WIDTH, ALL_HEADS],
      "indexer.k_norm": [INDEXER.size],
      "indexer.proj": [INDEXER.heads, WIDTH],
      "indexer.attn_k": [INDEXER.size, WIDTH],
      "indexer.attn_q_b": [INDEXER.heads * INDEXER.size, RANK],
    }),
    "indexer.k_norm.bias": [INDEXER.size],
    ...MIXTURE,
  };
  const shape = {
    ...MIXTURE_SHAPE,
    ...indexerShape(INDEXER.heads, 8),
    nextn_predict_layers: Number(hasHead),
    "attention.q_lora_rank": RANK,
    "attention.kv_lora_rank": RANK,
    "attention.key_length": RANK + rope,
    "attention.value_length": RANK,
    "attention.key_length_mla": HEAD,
    "attention.value_length_mla": HEAD,
    "rope.dimension_count": rope,
  };
  return build(architecture, shape, [layer, layer, ...(hasHead ? [{ ...layer, ...NEXTN }] : [])]);
}

/** Quietens the layers, and has the head pass each token's embedding on, so it often drafts right. */
function withGoodHead(model) {
  scale(model, /attn_output|ssm_out|ffn_down|eh_proj/, 0.4);
  const { values } = model.tensors["blk.2.nextn.eh_proj.weight"];
  for (const row of range(WIDTH)) values[row * 2 * WIDTH + row] += 1;
  return model;
}

export const FAMILIES = {
  qwen35: () => qwen35(false),
  "qwen35-mtp": () => withGoodHead(qwen35(true)),
  deepseek32: () => sparseLatent("deepseek32", false),
  "glm-dsa-mtp": () => withGoodHead(sparseLatent("glm-dsa", true)),

  gemma4() {
    const layer = {
      ...norms(WIDTH, "post_attention_norm", "ffn_norm", "post_ffw_norm"),
      ...attention(),
      ...QK_NORMS,
      ...feedForward(),
    };
    const shape = {
      embedding_length_per_layer_input: 0,
      "attention.sliding_window": 16,
      "attention.sliding_window_pattern": [true, false],
      "attention.key_length_swa": HEAD,
      "attention.value_length_swa": HEAD,
    };
    const model = build("gemma4", shape, [layer, layer], { "rope_freqs.weight": [HEAD / 2] });
    // Gemma 4 multiplies embeddings by the root of the width, and does not scale attention scores.
    return scale(scale(model, /token_embd/, 1 / 8), /attn_q_norm/, 1 / 4);
  },

  "gpt-oss"() {
    const layer = {
      ...weights({ post_attention_norm: [WIDTH], attn_sinks: [HEADS] }),
      ...attention(),
      ...ROUTED,
      "attn_output.bias": [WIDTH],
      "ffn_gate_inp.bias": [EXPERTS],
      "ffn_gate_exps.bias": [EXPERTS, INNER],
      "ffn_up_exps.bias": [EXPERTS, INNER],
      "ffn_down_exps.bias": [EXPERTS, WIDTH],
    };
    return build("gpt-oss", { ...MIXTURE_SHAPE, "attention.sliding_window": 16 }, [layer, layer]);
  },

  "minimax-m3"() {
    const layer = {
      ...norms(WIDTH, "ffn_norm"),
      ...attention(),
      ...QK_NORMS,
      ...MIXTURE,
      ...weights({
        "indexer.q_proj": [INDEXER.size, WIDTH],
        "indexer.k_proj": [INDEXER.size, WIDTH],
      }),
      ...norms(INDEXER.size, "indexer.q_norm", "indexer.k_norm"),
    };
    const shape = {
      ...MIXTURE_SHAPE,
      ...indexerShape(1, 3),
      "attention.indexer.block_size": 4,
      "attention.indexer.local_blocks": 1,
    };
    return build("minimax-m3", shape, [layer, layer]);
  },

  deepseek4() {
    const streams = 4;
    const mixes = (2 + streams) * streams;
    const hyperConnection = (name, size, scales) =>
      weights({
        [`${name}_fn`]: [size, streams * WIDTH],
        [`${name}_base`]: [size],
        [`${name}_scale`]: [scales],
      });
    const compressor = (name, size, ratio) => {
      const rows = (ratio === 4 ? 2 : 1) * size;
      return weights({
        [`${name}_compressor_kv`]: [rows, WIDTH],
        [`${name}_compressor_gate`]: [rows, WIDTH],
        [`${name}_compressor_ape`]: [ratio, rows],
        [`${name}_compressor_norm`]: [size],
      });
    };
    const head = 3 * HEAD;
    const layer = {
      ...weights({
        attn_sinks: [HEADS],
        attn_q_a: [RANK, WIDTH],
        attn_q_a_norm: [RANK],
        attn_q_b: [HEADS * head, RANK],
        attn_kv: [head, WIDTH],
        attn_kv_a_norm: [head],
        attn_output_a: [HEADS, RANK, head],
        attn_output_b: [WIDTH, HEADS * RANK],
        ffn_norm: [WIDTH],
      }),
      ...hyperConnection("hc_attn", mixes, 3),
      ...hyperConnection("hc_ffn", mixes, 3),
      ...MIXTURE,
    };
    const indexed = {
      ...layer,
      ...compressor("attn", head, 4),
      ...compressor("indexer", INDEXER.size, 4),
      "indexer.proj.weight": [INDEXER.heads, WIDTH],
      "indexer.attn_q_b.weight": [INDEXER.heads * INDEXER.size, RANK],
    };
    const shape = {
      ...MIXTURE_SHAPE,
      ...indexerShape(INDEXER.heads, 4),
      expert_gating_func: 4,
      expert_weights_scale: float(1),
      expert_weights_norm: true,
      swiglu_clamp_exp: float(10),
      hash_layer_count: 0,
      "hyper_connection.count": streams,
      "hyper_connection.sinkhorn_iterations": 2,
      "hyper_connection.epsilon": float(1e-6),
      "rope.dimension_count": HEAD,
      "attention.key_length": head,
      "attention.value_length": head,
      "attention.q_lora_rank": RANK,
      "attention.sliding_window": 16,
      "attention.output_group_count": HEADS,
      "attention.output_lora_rank": RANK,
      "attention.compress_ratios": [4, 128],
      "attention.compress_rope_freq_base": float(160_000),
    };
    const layers = [indexed, { ...layer, ...compressor("attn", head, 128) }];
    return build("deepseek4", shape, layers, hyperConnection("output_hc", streams, 1));
  },
};
