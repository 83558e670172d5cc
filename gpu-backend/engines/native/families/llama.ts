/** Llama 3, SmolLM2, Qwen2 (which adds biases) and Qwen3 (which normalises queries and keys). */
import type { Llama } from "../../../model-files/architecture.ts";
import { padded, stacked } from "../../../model-files/matrix.ts";
import type { Safetensors } from "../../../model-files/safetensors.ts";
import { findHead, readEmbedding } from "../../../model-files/source.ts";
import { BLOCK, roundUp } from "../bindings.ts";
import type { Linear, NormWeights } from "../program-builder.ts";
import type { PackedVector, WeightLayout } from "../weight-layout.ts";
import type { Network } from "./network.ts";

export function llama(shape: Llama, tensors: Safetensors, layout: WeightLayout): Network {
  const { width, innerWidth, heads, kvHeads, headSize } = shape;
  const [queryWidth, kvWidth] = [heads * headSize, kvHeads * headSize];

  const norm = (name: string): NormWeights => ({
    weight: layout.vector(tensors.get(`${name}.weight`, width)),
  });
  const headNorm = (name: string): PackedVector | undefined =>
    tensors.has(name) ? layout.vector(tensors.get(name, headSize)) : undefined;
  /** Projections of one input, given as name → outputs, in one matrix. Each starts at a multiple of `align`. */
  const linear = (at: string, inputs: number, sizes: Record<string, number>, align = 1): Linear => {
    const named = Object.entries(sizes).map(([name, size]) => [`${at}.${name}`, size] as const);
    const weights = named.map(([name, size]) =>
      padded(tensors.get(`${name}.weight`, size, inputs), roundUp(size, align)),
    );
    const biases = tensors.has(`${named[0]![0]}.bias`)
      ? named.map(([name, size]) =>
          padded(tensors.get(`${name}.bias`, size), 1, roundUp(size, align)),
        )
      : undefined;
    return { weights: layout.linear(stacked(weights)), bias: biases && layout.vector(...biases) };
  };

  const embedding = layout.table(readEmbedding({ shape, tensors }));
  const layers = Array.from({ length: shape.layers }, (_, index) => {
    const at = `model.layers.${index}`;
    return {
      attentionNorm: norm(`${at}.input_layernorm`),
      qkv: linear(`${at}.self_attn`, width, {
        q_proj: queryWidth,
        k_proj: kvWidth,
        v_proj: kvWidth,
      }),
      queryNorm: headNorm(`${at}.self_attn.q_norm.weight`),
      keyNorm: headNorm(`${at}.self_attn.k_norm.weight`),
      output: linear(`${at}.self_attn`, queryWidth, { o_proj: width }),
      mlpNorm: norm(`${at}.post_attention_layernorm`),
      gateUp: linear(`${at}.mlp`, width, { gate_proj: innerWidth, up_proj: innerWidth }, BLOCK),
      down: linear(`${at}.mlp`, innerWidth, { down_proj: width }),
    };
  });

  return {
    finalNorm: norm("model.norm"),
    head: shape.tiedEmbeddings ? embedding : layout.table(findHead({ shape, tensors })),
    addLayers(program) {
      const hidden = program.embedTokens(embedding);
      for (const [index, layer] of layers.entries()) {
        const qkv = program.linear(program.norm(hidden, layer.attentionNorm), layer.qkv);
        program.addLinear(hidden, program.attention(qkv, index, layer), layer.output);
        const gateUp = program.linear(program.norm(hidden, layer.mlpNorm), layer.gateUp);
        program.addLinear(hidden, program.swiglu(gateUp), layer.down);
      }
      return hidden;
    },
  };
}
