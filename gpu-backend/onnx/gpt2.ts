import type { Gpt2 } from "../model/architecture.ts";
import type { Matrix } from "../model/safetensors.ts";
import type { Family, Parts } from "./decoder.ts";
import type { Value } from "./graph.ts";

export function gpt2(shape: Gpt2, { graph, layers, attention, tensors, positions }: Parts): Family {
  const { width, innerWidth } = shape;
  const prefix = tensors.has("wte.weight") ? "" : "transformer.";
  const vector = (name: string, size: number): Value =>
    layers.vector(tensors.get(prefix + name, size));
  const table = (name: string, rows: number): Matrix => tensors.get(prefix + name, rows, width);

  const norm = (x: Value, name: string): Value =>
    graph.op(
      "LayerNormalization",
      [x, vector(`${name}.weight`, width), vector(`${name}.bias`, width)],
      { epsilon: { float: shape.normEpsilon } },
    );
  const dense = (x: Value, name: string, inputs: number, outputs: number): Value => {
    const weights = transposed(tensors.get(`${prefix}${name}.weight`, inputs, outputs));
    return layers.linear(x, layers.weights(weights), vector(`${name}.bias`, outputs));
  };

  const embedding = layers.table(table("wte.weight", shape.vocabSize));
  return {
    embedding,
    embed(tokens) {
      const places = layers.vector(table("wpe.weight", shape.contextLength));
      const place = graph.op("Gather", [graph.reshape(places, -1, width), positions]);
      return graph.op("Add", [layers.lookUp(embedding, tokens), place]);
    },
    block(input, index) {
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

/** GPT-2 stores its layers as [inputs, outputs]. */
function transposed(matrix: Matrix): Matrix {
  const { rows: columns, columns: rows } = matrix;
  const source = matrix.read(0, columns);
  return {
    rows,
    columns,
    read(first, count) {
      const piece = new Float32Array(count * columns);
      for (let column = 0; column < columns; column++) {
        for (let row = 0; row < count; row++) {
          piece[row * columns + column] = source[column * rows + first + row]!;
        }
      }
      return piece;
    },
  };
}
