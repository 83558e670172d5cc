/** A graph with packed attention on ONNX Runtime's CPU provider, and its KV caches. `run` blocks its thread. */
import type * as Ort from "onnxruntime-common";
import type { Architecture } from "../../model-files/architecture.ts";
import type { EngineInput } from "../engine.ts";
import { pack } from "./pack.ts";
import { loadRuntime } from "./runtime.ts";
import { SlotPool } from "./slot-pool.ts";
import { SPAN_SIZE } from "./tree-attention.ts";

export interface Pass {
  outputs: Record<string, Float32Array>;
  /** Appends the accepted path, given as rows of one sequence, to that sequence's KV cache. */
  keep(cache: number, rows: readonly number[]): void;
}

export function openSession(
  graph: string | Uint8Array,
  threads: number,
): Promise<Ort.InferenceSession> {
  return loadRuntime().InferenceSession.create(graph as string, {
    intraOpNumThreads: threads,
    // The graph is already fused, and its shapes differ from one step to the next.
    graphOptimizationLevel: "basic",
    enableMemPattern: false,
    logSeverityLevel: 3,
    // Idle threads stop spinning between steps, when the link and the edge need the cores.
    extra: { session: { force_spinning_stop: "1", set_denormal_as_zero: "1" } },
  });
}

export class Stage {
  readonly session: Ort.InferenceSession;
  readonly pool: SlotPool;
  readonly #ort = loadRuntime();
  readonly #shape: Architecture;
  /** Keys, then values, for each layer. The runtime reads them in place. */
  readonly #caches: Float32Array[];
  readonly #cacheFeeds: Record<string, Ort.Tensor>;

  /** `shape.contextLength` must be the served context length, which may be below the model's. */
  constructor(session: Ort.InferenceSession, shape: Architecture, kvTokens: number) {
    const dims = [kvTokens, shape.kvHeads, shape.headSize];
    const names = session.inputNames.filter((name) => /^cache_\d/.test(name));
    this.session = session;
    this.pool = new SlotPool(kvTokens);
    this.#shape = shape;
    this.#caches = names.map(() => new Float32Array(kvTokens * shape.kvHeads * shape.headSize));
    this.#cacheFeeds = Object.fromEntries(
      this.#caches.map((cache, i) => [`cache_${i}`, new this.#ort.Tensor(cache, dims)]),
    );
  }

  /** Runs one forward pass. A stage after the first takes hidden `states` in place of tokens. */
  async run(parts: readonly EngineInput[], states?: Float32Array): Promise<Pass> {
    const { Tensor } = this.#ort;
    const batch = pack(parts, this.pool, this.#shape);
    const rows = batch.tokens.length;
    const results = await this.session.run({
      ...this.#cacheFeeds,
      ...(states
        ? { states: new Tensor(states, [rows, this.#shape.width]) }
        : { tokens: new Tensor(batch.tokens) }),
      positions: new Tensor(batch.positions),
      logit_rows: new Tensor(batch.logitRows),
      queries: new Tensor(batch.queries),
      rows: new Tensor(batch.rows),
      slots: new Tensor(batch.slots),
      mask: new Tensor(batch.mask),
      spans: new Tensor(batch.spans, [batch.spans.length / SPAN_SIZE, SPAN_SIZE]),
      places: new Tensor(batch.places),
    });
    const outputs = Object.fromEntries(
      Object.entries(results).map(([name, { data }]) => [name, data as Float32Array]),
    );
    const keep: Pass["keep"] = (cache, path) => {
      for (const row of path)
        this.#keep(cache, outputs.new_entries!, batch.firstRows.get(cache)! + row);
    };
    return { outputs, keep };
  }

  #keep(cache: number, entries: Float32Array, row: number): void {
    const width = this.#shape.kvHeads * this.#shape.headSize;
    const slot = this.pool.extend(cache);
    let from = row * width;
    for (const floats of this.#caches) {
      floats.set(entries.subarray(from, from + width), slot * width);
      from += entries.length / this.#caches.length;
    }
  }
}

/** Splits a batch's output, of `length` floats for each logit row, into one view per sequence. */
export function splitBySequence(
  parts: readonly EngineInput[],
  output: Float32Array,
  length: number,
): Float32Array[] {
  let end = 0;
  return parts.map(({ tokens, firstLogitRow }) => {
    const start = end;
    end += (tokens.length - firstLogitRow) * length;
    return output.subarray(start, end);
  });
}
