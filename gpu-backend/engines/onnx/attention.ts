/**
 * The base class of the attention graphs. A graph only reads the KV cache. It outputs the new rows'
 * keys and values, and the caller stores those of accepted tokens, so nothing is rolled back.
 */
import type { Architecture } from "../../model-files/architecture.ts";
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
  abstract attend(query: Value, key: Value, value: Value): Value;

  /** Adds the output that holds every layer's new keys and values, in the order of the caches. */
  finish(): void {
    const entries = this.graph.op("Concat", this.#newEntries, { axis: 0 });
    const { kvHeads, headSize } = this.shape;
    this.graph.output("new_entries", "float32", ["entries", kvHeads, headSize], entries);
  }

  protected perHead(entries: Value): Value {
    return this.graph.reshape(entries, -1, this.shape.kvHeads, this.shape.headSize);
  }

  protected cacheFor(entries: Value): Value {
    const { kvHeads, headSize } = this.shape;
    const name = `cache_${this.#newEntries.push(entries) - 1}`;
    return this.graph.input(name, "float32", ["capacity", kvHeads, headSize]);
  }
}
