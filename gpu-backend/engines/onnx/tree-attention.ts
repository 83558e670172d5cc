/**
 * Tree attention for a packed batch. The linear layers see all rows at once, with no padding
 * (EMS-SD). Attention runs in blocks of sequences of similar size, each padded separately (BASS's
 * PAD and SPLIT). The KV cache is a pool of one-token slots, and each sequence lists its own.
 */
import { sum } from "../../../core/util/statistics.ts";
import type { Architecture } from "../../model-files/architecture.ts";
import { Attention } from "./attention.ts";
import type { Graph, Value } from "./graph.ts";

/** A block's inputs, with the rank of each tensor. A query is one head of one row. */
export const BLOCK_INPUTS = {
  /** [sequences, key heads, queries]. The heads that share a key head count as further rows. */
  queries: 3,
  /** [rows, sequences] */
  rows: 2,
  /** [cached, sequences] */
  slots: 2,
  /** [sequences, 1, queries, cached + rows], to be added to the scores */
  mask: 4,
};
export type BlockInput = keyof typeof BLOCK_INPUTS;

/**
 * The layout of a block's span: each input's start, end and shape, then its cache length and rows.
 */
const SPAN_PARTS = [...Object.values(BLOCK_INPUTS).flatMap((rank) => [1, 1, rank]), 2];
export const SPAN_SIZE = sum(SPAN_PARTS);

type Block = Record<BlockInput | "lengths", Value>;

export class TreeAttention extends Attention {
  /** Each input is the concatenation of that input for all blocks. */
  readonly #inputs: [BlockInput, Value][];
  /** For each query of the batch, its index in the blocks' concatenated results. */
  readonly #places: Value;
  readonly #firstBlock: Block;
  readonly #laterSpans: Value;
  readonly #laterCount: Value;

  constructor(graph: Graph, shape: Architecture) {
    super(graph, shape);
    this.#inputs = (Object.keys(BLOCK_INPUTS) as BlockInput[]).map((name) => [
      name,
      graph.input(name, name === "mask" ? "float32" : "int32", [`all_${name}`]),
    ]);
    this.#places = graph.input("places", "int32", ["heads_of_rows"]);
    const spans = graph.input("spans", "int64", ["blocks", SPAN_SIZE]);
    // Most steps have one block, so the first is sliced out once for all layers.
    this.#firstBlock = this.#cut(
      graph,
      graph.reshape(graph.op("Gather", [spans, graph.ints(0)]), -1),
    );
    this.#laterSpans = graph.op("Slice", [spans, graph.ints(1), graph.ints(2 ** 31)]);
    this.#laterCount = graph.op("Squeeze", [graph.op("Shape", [this.#laterSpans], { end: 1 })]);
  }

  attend(query: Value, key: Value, value: Value): Value {
    const { graph } = this;
    const { heads, headSize } = this.shape;
    const within = this.#attendingTo(
      graph.reshape(query, -1, headSize),
      this.perHead(key),
      this.perHead(value),
    );

    const body = graph.subgraph();
    const index = body.input(body.fresh(), "int64", []);
    const going = body.input(body.fresh(), "bool", []);
    const earlier = body.input(body.fresh(), "float32", ["done", headSize]);
    const block = this.#cut(body, body.op("Gather", [this.#laterSpans, index]));
    body.output(body.fresh(), "bool", [], going);
    const joined = body.op("Concat", [earlier, within(body, block)], { axis: 0 });
    body.output(body.fresh(), "float32", ["more", headSize], joined);

    const first = within(graph, this.#firstBlock);
    const padded = graph.op("Loop", [this.#laterCount, "", first], { body: body.proto });
    return graph.reshape(graph.op("Gather", [padded, this.#places]), -1, heads * headSize);
  }

  /**
   * Returns a function that builds one block's attention. Cached and new tokens are scored
   * separately, because concatenating them would copy the cache again.
   */
  #attendingTo(query: Value, key: Value, value: Value): (g: Graph, block: Block) => Value {
    const { headSize } = this.shape;
    const [keyCache, valueCache] = [this.cacheFor(key), this.cacheFor(value)];
    return (g, { queries, rows, slots, mask, lengths }) => {
      // This reads [tokens, sequences, heads, size] head by head, without transposing it.
      const times = (x: Value, from: Value, indices: Value, more = {}): Value =>
        g.op("com.microsoft.FusedMatMul", [x, g.op("Gather", [from, indices])], {
          transBatchB: 1,
          ...more,
        });
      const own = g.op("Gather", [query, queries]);
      const scoring = { transB: 1, alpha: { float: headSize ** -0.5 } };
      const scores = [times(own, keyCache, slots, scoring), times(own, key, rows, scoring)];
      const weights = g.op("Softmax", [g.op("Add", [g.op("Concat", scores, { axis: -1 }), mask])]);
      const [onCached, onNew] = g.opWithOutputs(2, "Split", [weights, lengths], { axis: -1 });
      const mixed = g.op("Add", [times(onCached!, valueCache, slots), times(onNew!, value, rows)]);
      return g.reshape(mixed, -1, headSize);
    };
  }

  #cut(g: Graph, span: Value): Block {
    const parts = g.split(span, ...SPAN_PARTS);
    const shares = this.#inputs.map(([name, all], i) => {
      const [start, end, dims] = parts.slice(3 * i) as [Value, Value, Value];
      return [name, g.op("Reshape", [g.op("Slice", [all, start, end]), dims])];
    });
    return { ...Object.fromEntries(shares), lengths: parts.at(-1) };
  }
}
