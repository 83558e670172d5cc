import type { Gpt2 } from "../../../model-files/architecture.ts";
import { transposed } from "../../../model-files/matrix.ts";
import type { Safetensors } from "../../../model-files/safetensors.ts";
import { findHead, gpt2Prefix, readEmbedding } from "../../../model-files/source.ts";
import type { Linear, NormWeights } from "../program-builder.ts";
import type { WeightLayout } from "../weight-layout.ts";
import type { Network } from "./network.ts";

export function gpt2(shape: Gpt2, tensors: Safetensors, layout: WeightLayout): Network {
  const { width, innerWidth } = shape;
  const prefix = gpt2Prefix(tensors);

  const norm = (name: string): NormWeights => ({
    weight: layout.vector(tensors.get(`${prefix}${name}.weight`, width)),
    bias: layout.vector(tensors.get(`${prefix}${name}.bias`, width)),
  });
  /** GPT-2 stores its layers as [inputs, outputs]. */
  const linear = (name: string, inputs: number, outputs: number): Linear => ({
    weights: layout.linear(transposed(tensors.get(`${prefix}${name}.weight`, inputs, outputs))),
    bias: layout.vector(tensors.get(`${prefix}${name}.bias`, outputs)),
  });

  const embedding = layout.table(readEmbedding({ shape, tensors }));
  // A step reads only a few rows of this, so quantising it would save no time.
  const positionTable = tensors.get(`${prefix}wpe.weight`, shape.contextLength, width);
  const positions = layout.matrix(positionTable, positionTable.dtype);
  const layers = Array.from({ length: shape.layers }, (_, index) => ({
    attentionNorm: norm(`h.${index}.ln_1`),
    qkv: linear(`h.${index}.attn.c_attn`, width, 3 * width),
    output: linear(`h.${index}.attn.c_proj`, width, width),
    mlpNorm: norm(`h.${index}.ln_2`),
    up: linear(`h.${index}.mlp.c_fc`, width, innerWidth),
    down: linear(`h.${index}.mlp.c_proj`, innerWidth, width),
  }));

  return {
    finalNorm: norm("ln_f"),
    head: shape.tiedEmbeddings ? embedding : layout.table(findHead({ shape, tensors })),
    addLayers(program) {
      const hidden = program.embedTokens(embedding);
      program.addPositions(hidden, positions);
      for (const [index, layer] of layers.entries()) {
        const qkv = program.linear(program.norm(hidden, layer.attentionNorm), layer.qkv);
        program.addLinear(hidden, program.attention(qkv, index), layer.output);
        const up = program.linear(program.norm(hidden, layer.mlpNorm), layer.up);
        program.addLinear(hidden, program.gelu(up), layer.down);
      }
      return hidden;
    },
  };
}
