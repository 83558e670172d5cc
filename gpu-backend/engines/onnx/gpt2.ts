import type { Gpt2 } from "../../model-files/architecture.ts";
import { transposed } from "../../model-files/matrix.ts";
import { gpt2Prefix } from "../../model-files/source.ts";
import type { Family, GraphContext } from "./decoder.ts";
import type { Value } from "./graph.ts";

export function gpt2(shape: Gpt2, { graph, layers, tensors, positions }: GraphContext): Family {
  const { width, innerWidth } = shape;
  const prefix = gpt2Prefix(tensors);
  const vector = (name: string, size: number): Value =>
    layers.vector(tensors.get(prefix + name, size));

  const norm = (x: Value, name: string): Value =>
    graph.op(
      "LayerNormalization",
      [x, vector(`${name}.weight`, width), vector(`${name}.bias`, width)],
      { epsilon: { float: shape.normEpsilon } },
    );
  /** GPT-2 stores its layers as [inputs, outputs]. */
  const dense = (x: Value, name: string, inputs: number, outputs: number): Value => {
    const weights = transposed(tensors.get(`${prefix}${name}.weight`, inputs, outputs));
    return layers.linear(x, layers.weights(weights), vector(`${name}.bias`, outputs));
  };

  return {
    start(embedded) {
      const places = layers.vector(tensors.get(`${prefix}wpe.weight`, shape.contextLength, width));
      const place = graph.op("Gather", [graph.reshape(places, -1, width), positions]);
      return graph.op("Add", [embedded, place]);
    },
    block(input, index, attention) {
      const at = `h.${index}`;
      const qkv = dense(norm(input, `${at}.ln_1`), `${at}.attn.c_attn`, width, 3 * width);
      const attended = attention.attend(...graph.split(qkv, width, width, width));
      const state = graph.op("Add", [input, dense(attended, `${at}.attn.c_proj`, width, width)]);

      const inner = dense(norm(state, `${at}.ln_2`), `${at}.mlp.c_fc`, width, innerWidth);
      const activated = graph.op("com.microsoft.FastGelu", [inner]);
      return graph.op("Add", [state, dense(activated, `${at}.mlp.c_proj`, innerWidth, width)]);
    },
    finalNorm: (state) => norm(state, "ln_f"),
  };
}
