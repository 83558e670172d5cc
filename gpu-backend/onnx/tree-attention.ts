/**
 * Tree attention for a packed batch. The linear layers see all rows at once; only attention runs per
 * sequence, at its true length and with no padding (EMS-SD; BASS's SPLIT).
 * The cache is a pool of slots, one per token, which sequences name in their own order.
 */
import type { Architecture } from "../model/architecture.ts";
import { Attention } from "./attention.ts";
import type { Graph, Value } from "./graph.ts";

export const SPAN_SIZE = 12;

/** One row of the `spans` input: the slice bounds of a sequence, worked out ahead of the graph. */
export function spanOf(
  [row, rowEnd]: [number, number],
  [slot, slotEnd]: [number, number],
  group: number,
): number[] {
  const queries = [row * group, rowEnd * group];
  const maskCorners = [row * group, row, rowEnd * group, rowEnd];
  return [row, rowEnd, slot, slotEnd, ...queries, ...maskCorners, slotEnd - slot, rowEnd - row];
}

export class TreeAttention extends Attention {
  readonly #slots: Value;
  readonly #spans: Value;
  readonly #mask: Value;
  readonly #cacheMask: Value;
  readonly #sequenceCount: Value;

  constructor(graph: Graph, shape: Architecture) {
    super(graph, shape);
    this.#slots = graph.input("slots", "int32", ["cached"]);
    this.#spans = graph.input("spans", "int64", ["sequences", SPAN_SIZE]);
    // Additive, and repeated for each query head of a group.
    this.#mask = graph.input("mask", "float32", ["queries", "rows"]);
    // The runtime cannot multiply by an empty batch, so an empty cache is one slot that this hides.
    this.#cacheMask = graph.input("cache_mask", "float32", ["sequences"]);
    this.#sequenceCount = graph.op("Squeeze", [graph.op("Shape", [this.#spans], { end: 1 })]);
  }

  protected mix(query: Value, key: Value, value: Value): Value {
    const { graph: g, shape } = this;
    const body = this.#oneSequence(query, key, value);
    const nothing = g.constant("float32", [shape.kvHeads, 0, shape.headSize], new Uint8Array());
    return g.op("Loop", [this.#sequenceCount, "", nothing], { body: body.proto });
  }

  #oneSequence(query: Value, key: Value, value: Value): Graph {
    const { kvHeads, headSize } = this.shape;
    const [keyCache, valueCache] = [this.cacheFor(key), this.cacheFor(value)];
    const g = this.graph.subgraph();
    const index = g.input(g.fresh(), "int64", []);
    const going = g.input(g.fresh(), "bool", []);
    const earlier = g.input(g.fresh(), "float32", [kvHeads, "done", headSize]);

    const span = g.op("Gather", [this.#spans, index]);
    const [row, rowEnd, slot, slotEnd, queryRow, queryEnd, maskStart, maskEnd, lengths] = g.split(
      span,
      ...([1, 1, 1, 1, 1, 1, 2, 2, 2] as const),
    );
    const slots = g.op("Slice", [this.#slots, slot, slotEnd]);
    const queries = g.op("Slice", [query, queryRow, queryEnd]);
    const cached = (cache: Value): Value => g.op("Gather", [cache, slots]);
    const fresh = (x: Value): Value => g.op("Slice", [x, row, rowEnd]);
    // These read [rows, heads, size] operands head by head, without transposing them.
    const score = (keys: Value): Value =>
      g.op("com.microsoft.FusedMatMul", [queries, keys], {
        transBatchA: 1,
        transBatchB: 1,
        transB: 1,
      });
    const mix = (weights: Value, values: Value): Value =>
      g.op("com.microsoft.FusedMatMul", [weights, values], { transBatchB: 1 });

    const mask = g.op("Slice", [this.#mask, maskStart, maskEnd]);
    const scores = [
      g.op("Add", [score(cached(keyCache)), g.op("Gather", [this.#cacheMask, index])]),
      g.op("Add", [score(fresh(key)), mask]),
    ];
    const weights = g.op("Softmax", [g.op("Concat", scores, { axis: -1 })]);
    const [onCached, onFresh] = g.opWithOutputs(2, "Split", [weights, lengths], { axis: -1 });
    const mixed = g.op("Add", [mix(onCached!, cached(valueCache)), mix(onFresh!, fresh(value))]);

    g.output(g.fresh(), "bool", [], going);
    const joined = g.op("Concat", [earlier, mixed], { axis: 1 });
    g.output(g.fresh(), "float32", [kvHeads, "more", headSize], joined);
    return g;
  }
}
