/** Reads config.json, and refuses whatever the engines would not compute exactly. */
import { z } from "zod";
import { checkShape, readJson } from "./json-file.ts";
import { computeRope, type Rope, ropeSettings } from "./rope.ts";

interface Shape {
  layers: number;
  width: number;
  innerWidth: number;
  heads: number;
  kvHeads: number;
  headSize: number;
  vocabSize: number;
  contextLength: number;
  normEpsilon: number;
  tiedEmbeddings: boolean;
}

export interface Gpt2 extends Shape {
  family: "gpt2";
}

export interface Llama extends Shape {
  family: "llama";
  rope: Rope;
}

export type Architecture = Gpt2 | Llama;

const size = z.int().positive();
const only = <const T extends string | boolean>(...values: [T, ...T[]]): z.ZodOptional =>
  z.literal(values, { error: (issue) => `${issue.input} is not supported` }).optional();

const gpt2Config = z.object({
  n_layer: size,
  n_embd: size,
  n_head: size,
  n_inner: size.nullish(),
  n_positions: size,
  vocab_size: size,
  layer_norm_epsilon: z.number().default(1e-5),
  tie_word_embeddings: z.boolean().default(true),
  activation_function: only("gelu_new", "gelu_pytorch_tanh"),
  scale_attn_weights: only(true),
  scale_attn_by_inverse_layer_idx: only(false),
});

const llamaConfig = z.object({
  num_hidden_layers: size,
  hidden_size: size,
  intermediate_size: size,
  num_attention_heads: size,
  num_key_value_heads: size.nullish(),
  head_dim: size.nullish(),
  max_position_embeddings: size,
  vocab_size: size,
  rms_norm_eps: z.number().default(1e-6),
  tie_word_embeddings: z.boolean().default(false),
  rope_theta: z.number().default(10_000),
  rope_scaling: ropeSettings.nullish(),
  rope_parameters: ropeSettings.nullish(),
  hidden_act: only("silu"),
  use_sliding_window: only(false),
});

const FAMILIES = new Map<string, (path: string, config: unknown) => Architecture>([
  ["gpt2", readGpt2],
  ["llama", readLlama],
  ["qwen2", readLlama],
  ["qwen3", readLlama],
]);

export function readArchitecture(path: string): Architecture {
  const config = readJson(path, z.looseObject({ model_type: z.string() }));
  const read = FAMILIES.get(config.model_type);
  if (!read) {
    const supported = [...FAMILIES.keys()].join(", ");
    throw new Error(`The architecture "${config.model_type}" is not supported. Use: ${supported}.`);
  }
  if (config.quantization_config) {
    throw new Error(`${path}: quantised checkpoints are not read. Use the original, with --quant.`);
  }
  return checkHeads(path, read(path, config));
}

function checkHeads(path: string, shape: Architecture): Architecture {
  const { family, width, heads, kvHeads, headSize } = shape;
  if (!Number.isInteger(headSize))
    throw new Error(`${path}: a width of ${width} cannot be divided among ${heads} heads.`);
  if (heads % kvHeads !== 0)
    throw new Error(`${path}: ${heads} heads cannot be grouped on ${kvHeads} key-value heads.`);
  if (family === "llama" && headSize % 2 !== 0)
    throw new Error(`${path}: RoPE needs an even head size, and this one is ${headSize}.`);
  return shape;
}

function readGpt2(path: string, json: unknown): Architecture {
  const config = checkShape(path, gpt2Config, json);
  return {
    family: "gpt2",
    layers: config.n_layer,
    width: config.n_embd,
    innerWidth: config.n_inner ?? 4 * config.n_embd,
    heads: config.n_head,
    kvHeads: config.n_head,
    headSize: config.n_embd / config.n_head,
    vocabSize: config.vocab_size,
    contextLength: config.n_positions,
    normEpsilon: config.layer_norm_epsilon,
    tiedEmbeddings: config.tie_word_embeddings,
  };
}

function readLlama(path: string, json: unknown): Architecture {
  const config = checkShape(path, llamaConfig, json);
  const headSize = config.head_dim ?? config.hidden_size / config.num_attention_heads;
  const contextLength = config.max_position_embeddings;
  const settings = config.rope_scaling ?? config.rope_parameters ?? {};
  return {
    family: "llama",
    layers: config.num_hidden_layers,
    width: config.hidden_size,
    innerWidth: config.intermediate_size,
    heads: config.num_attention_heads,
    kvHeads: config.num_key_value_heads ?? config.num_attention_heads,
    headSize,
    vocabSize: config.vocab_size,
    contextLength,
    normEpsilon: config.rms_norm_eps,
    tiedEmbeddings: config.tie_word_embeddings,
    rope: computeRope(settings, settings.rope_theta ?? config.rope_theta, headSize, contextLength),
  };
}
