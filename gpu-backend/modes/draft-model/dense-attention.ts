/** Attention for one sequence under a dense mask. It uses only operators that WebGPU supports. */

import { Attention } from "../../engines/onnx/attention.ts";
import type { Graph, Value } from "../../engines/onnx/graph.ts";
import type { Architecture } from "../../model-files/architecture.ts";

export class DenseAttention extends Attention {
  readonly #mask: Value;

  constructor(graph: Graph, shape: Architecture) {
    super(graph, shape);
    this.#mask = graph.input("mask", "float32", ["queries", "keys"]);
  }

  attend(query: Value, key: Value, value: Value): Value {
    const g = this.graph;
    const { heads, kvHeads, headSize } = this.shape;
    const group = heads / kvHeads;
    // Query heads that share a KV head become extra rows, so keys and values need not be repeated.
    let scaled = g.op("Mul", [query, g.floats(headSize ** -0.5)]);
    if (group > 1) {
      const grouped = g.reshape(scaled, -1, kvHeads, group, headSize);
      scaled = g.op("Transpose", [grouped], { perm: [0, 2, 1, 3] });
    }
    const byHead = this.#mix(this.perHead(scaled), this.perHead(key), this.perHead(value));
    const byRow = g.op("Transpose", [g.reshape(byHead, kvHeads, -1, group * headSize)], {
      perm: [1, 0, 2],
    });
    return g.reshape(byRow, -1, heads * headSize);
  }

  /** Takes [rows, kvHeads, headSize] three times, and returns [kvHeads, queries, headSize]. */
  #mix(query: Value, key: Value, value: Value): Value {
    const g = this.graph;
    const byHead = (x: Value): Value => g.op("Transpose", [x], { perm: [1, 0, 2] });
    const all = (fresh: Value): Value =>
      byHead(g.op("Concat", [this.cacheFor(fresh), fresh], { axis: 0 }));
    const flip = (x: Value): Value => g.op("Transpose", [x], { perm: [0, 2, 1] });
    // This computes K Qᵀ and not Q Kᵀ, so that the large key cache is not transposed elementwise.
    const scores = flip(g.op("MatMul", [all(key), flip(byHead(query))]));
    const weights = g.op("Softmax", [g.op("Add", [scores, this.#mask])]);
    return g.op("MatMul", [weights, all(value)]);
  }
}
