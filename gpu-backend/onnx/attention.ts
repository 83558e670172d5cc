/**
 * What all our attention has in common. The graph only reads its cache. It returns the new rows' keys
 * and values, and its caller stores the ones that it keeps. Nothing is ever rolled back.
 */
import type { Architecture } from "../model/architecture.ts";
import type { Graph, Value } from "./graph.ts";

export abstract class Attention {
  protected readonly graph: Graph;
  protected readonly shape: Architecture;
  readonly #newEntries: Value[] = [];

  constructor(graph: Graph, shape: Architecture) {
    this.graph = graph;
    this.shape = shape;
  }

  /** Adds the next layer's attention. Takes and returns [rows, heads × headSize]. */
  attend(query: Value, key: Value, value: Value): Value {
    const g = this.graph;
    const { heads, kvHeads, headSize } = this.shape;
    const group = heads / kvHeads;
    const perHead = (x: Value): Value => g.reshape(x, -1, kvHeads, headSize);

    // The query heads that share a key head become extra rows, so no key is ever repeated.
    let scaled = g.op("Mul", [query, g.floats(headSize ** -0.5)]);
    if (group > 1) {
      const grouped = g.reshape(scaled, -1, kvHeads, group, headSize);
      scaled = g.op("Transpose", [grouped], { perm: [0, 2, 1, 3] });
    }
    const byHead = this.mix(perHead(scaled), perHead(key), perHead(value));
    const byRow = g.op("Transpose", [g.reshape(byHead, kvHeads, -1, group * headSize)], {
      perm: [1, 0, 2],
    });
    return g.reshape(byRow, -1, heads * headSize);
  }

  /** Adds the output that holds every layer's new keys and values, in the order of the caches. */
  finish(): void {
    const entries = this.graph.op("Concat", this.#newEntries, { axis: 0 });
    const { kvHeads, headSize } = this.shape;
    this.graph.output("new_entries", "float32", ["entries", kvHeads, headSize], entries);
  }

  /** Takes [rows, kvHeads, headSize] three times, and returns [kvHeads, queries, headSize]. */
  protected abstract mix(query: Value, key: Value, value: Value): Value;

  protected cacheFor(entries: Value): Value {
    const { kvHeads, headSize } = this.shape;
    const name = `cache_${this.#newEntries.push(entries) - 1}`;
    return this.graph.input(name, "float32", ["capacity", kvHeads, headSize]);
  }
}
