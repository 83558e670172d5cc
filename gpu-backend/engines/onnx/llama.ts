/** Llama 3, SmolLM2, Qwen2 (which adds biases) and Qwen3 (which normalises queries and keys). */
import type { Llama } from "../../model-files/architecture.ts";
import type { Attention } from "./attention.ts";
import type { Family, GraphContext } from "./decoder.ts";
import type { Value } from "./graph.ts";

export function llama(shape: Llama, context: GraphContext): Family {
  const { graph, layers, tensors } = context;
  const { width, innerWidth, heads, kvHeads, headSize } = shape;
  const [queryWidth, kvWidth] = [heads * headSize, kvHeads * headSize];
  const angles = rotaryAngles(shape, context);

  const norm = (x: Value, name: string, size = width): Value =>
    graph.op("RMSNormalization", [x, layers.vector(tensors.get(`${name}.weight`, size))], {
      epsilon: { float: shape.normEpsilon },
    });
  /** Several projections of one input, given as name → outputs, in a single product. */
  const project = (x: Value, inputs: number, at: string, sizes: Record<string, number>): Value => {
    const named = Object.entries(sizes).map(([name, size]) => [`${at}.${name}`, size] as const);
    const weights = named.map(([name, size]) => tensors.get(`${name}.weight`, size, inputs));
    const bias = tensors.has(`${named[0]![0]}.bias`)
      ? layers.vector(...named.map(([name, size]) => tensors.get(`${name}.bias`, size)))
      : undefined;
    return layers.linear(x, layers.weights(...weights), bias);
  };
  const rotate = (x: Value, count: number, normName: string): Value => {
    const normed = tensors.has(`${normName}.weight`)
      ? norm(graph.reshape(x, -1, headSize), normName, headSize)
      : x;
    const batch = graph.reshape(normed, 1, -1, count * headSize);
    return graph.op("RotaryEmbedding", [batch, ...angles], { num_heads: count });
  };

  const selfAttention = (x: Value, at: string, attention: Attention): Value => {
    const qkv = project(x, width, at, { q_proj: queryWidth, k_proj: kvWidth, v_proj: kvWidth });
    const [query, key, value] = graph.split(qkv, queryWidth, kvWidth, kvWidth);
    const attended = attention.attend(
      rotate(query, heads, `${at}.q_norm`),
      rotate(key, kvHeads, `${at}.k_norm`),
      value,
    );
    return project(attended, queryWidth, at, { o_proj: width });
  };
  const feedForward = (x: Value, at: string): Value => {
    const both = project(x, width, at, { gate_proj: innerWidth, up_proj: innerWidth });
    const [gate, up] = graph.split(both, innerWidth, innerWidth);
    const silu = graph.op("com.microsoft.QuickGelu", [gate], { alpha: { float: 1 } });
    return project(graph.op("Mul", [silu, up]), innerWidth, at, { down_proj: width });
  };

  return {
    start: (embedded) => embedded,
    block(input, index, attention) {
      const at = `model.layers.${index}`;
      const normed = norm(input, `${at}.input_layernorm`);
      const attended = selfAttention(normed, `${at}.self_attn`, attention);
      const state = graph.op("Add", [input, attended]);
      const fed = feedForward(norm(state, `${at}.post_attention_layernorm`), `${at}.mlp`);
      return graph.op("Add", [state, fed]);
    },
    finalNorm: (state) => norm(state, "model.norm"),
  };
}

/** Cosines and sines for each row's position, shared by all layers. */
function rotaryAngles({ rope }: Llama, { graph, positions }: GraphContext): Value[] {
  const column = graph.reshape(graph.toFloat(positions), 1, -1, 1);
  const angles = graph.op("Mul", [column, graph.floats(...rope.frequencies)]);
  return ["Cos", "Sin"].map((wave) =>
    graph.op("Mul", [graph.op(wave, [angles]), graph.floats(rope.amplitude)]),
  );
}
