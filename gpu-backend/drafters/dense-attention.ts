/** Attention for one sequence under a dense mask, in standard operators that WebGPU has too. */
import type { Architecture } from "../model/architecture.ts";
import { Attention } from "../onnx/attention.ts";
import type { Graph, Value } from "../onnx/graph.ts";

export class DenseAttention extends Attention {
  readonly #mask: Value;

  constructor(graph: Graph, shape: Architecture) {
    super(graph, shape);
    this.#mask = graph.input("mask", "float32", ["queries", "keys"]);
  }

  protected mix(query: Value, key: Value, value: Value): Value {
    const g = this.graph;
    const byHead = (x: Value): Value => g.op("Transpose", [x], { perm: [1, 0, 2] });
    const all = (fresh: Value): Value =>
      byHead(g.op("Concat", [this.cacheFor(fresh), fresh], { axis: 0 }));
    const flip = (x: Value): Value => g.op("Transpose", [x], { perm: [0, 2, 1] });
    // Keys times queries, so that only the small operands are transposed element by element.
    const scores = flip(g.op("MatMul", [all(key), flip(byHead(query))]));
    const weights = g.op("Softmax", [g.op("Add", [scores, this.#mask])]);
    return g.op("MatMul", [weights, all(value)]);
  }
}
