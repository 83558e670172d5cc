import type * as Ort from "onnxruntime-common";
import { UNLIMITED } from "../../core/backend/model.ts";
import {
  type BatchPart,
  contextLengthOf,
  type Engine,
  type EngineLimits,
  kvTokensIn,
  type Sizing,
} from "../engine.ts";
import type { Architecture } from "../model/architecture.ts";
import { SPAN_SIZE } from "./attention.ts";
import { pack } from "./pack.ts";
import { loadRuntime } from "./runtime.ts";
import { SlotPool } from "./slot-pool.ts";

export interface OnnxOptions extends Sizing {
  graphPath: string;
  architecture: Architecture;
}

function kvBytesPerToken({ layers, kvHeads, headSize }: Architecture): number {
  return 2 * layers * kvHeads * headSize * Float32Array.BYTES_PER_ELEMENT;
}

/** Our own graph on ONNX Runtime's CPU provider. `forward` blocks its thread. */
export class OnnxEngine implements Engine {
  readonly limits: EngineLimits;
  readonly #ort: typeof Ort;
  readonly #session: Ort.InferenceSession;
  readonly #shape: Architecture;
  readonly #pool: SlotPool;
  /** Keys, then values, for each layer. The runtime reads them in place. */
  readonly #caches: Float32Array[];
  readonly #cacheFeeds: Record<string, Ort.Tensor>;
  #lastPass = { entries: new Float32Array() as Float32Array, firstRows: new Map<number, number>() };

  static async load(options: OnnxOptions): Promise<OnnxEngine> {
    const ort = loadRuntime();
    const session = await ort.InferenceSession.create(options.graphPath, {
      intraOpNumThreads: options.threads,
      // The graph is already fused, and its shapes differ from one step to the next.
      graphOptimizationLevel: "basic",
      enableMemPattern: false,
      logSeverityLevel: 3,
      // Idle threads stop spinning between steps, when the link and the edge need the cores.
      extra: { session: { force_spinning_stop: "1", set_denormal_as_zero: "1" } },
    });
    return new OnnxEngine(ort, session, options);
  }

  private constructor(ort: typeof Ort, session: Ort.InferenceSession, options: OnnxOptions) {
    const { layers, kvHeads, headSize, vocabSize, contextLength: trained } = options.architecture;
    const kvTokens = kvTokensIn(options.kvCacheMb, kvBytesPerToken(options.architecture));
    const contextLength = contextLengthOf(options, trained, kvTokens);
    this.limits = { vocabSize, kvTokens, contextLength, cacheLimits: UNLIMITED };
    this.#ort = ort;
    this.#session = session;
    this.#shape = options.architecture;
    this.#pool = new SlotPool(kvTokens);
    const entryFloats = kvTokens * kvHeads * headSize;
    this.#caches = Array.from({ length: 2 * layers }, () => new Float32Array(entryFloats));
    const dims = [kvTokens, kvHeads, headSize];
    this.#cacheFeeds = Object.fromEntries(
      this.#caches.map((cache, i) => [`cache_${i}`, new ort.Tensor(cache, dims)]),
    );
  }

  async forward(parts: readonly BatchPart[]): Promise<Float32Array[]> {
    const { Tensor } = this.#ort;
    const group = this.#shape.heads / this.#shape.kvHeads;
    const batch = pack(parts, this.#pool, group, this.limits.contextLength);
    const rows = batch.tokens.length;
    const outputs = await this.#session.run({
      ...this.#cacheFeeds,
      tokens: new Tensor(batch.tokens),
      positions: new Tensor(batch.positions),
      logit_rows: new Tensor(batch.logitRows),
      slots: new Tensor(batch.slots),
      spans: new Tensor(batch.spans, [parts.length, SPAN_SIZE]),
      cache_mask: new Tensor(batch.cacheMask),
      mask: new Tensor(batch.mask, [rows * group, rows]),
    });
    const entries = outputs.new_entries!.data as Float32Array;
    this.#lastPass = { entries, firstRows: batch.firstRows };

    const logits = outputs.logits!.data as Float32Array;
    let end = 0;
    return parts.map(({ tokens, firstLogitRow }) => {
      const start = end;
      end += (tokens.length - firstLogitRow) * this.limits.vocabSize;
      return logits.subarray(start, end);
    });
  }

  keep(cache: number, rows: readonly number[]): void {
    const { entries, firstRows } = this.#lastPass;
    const width = this.#shape.kvHeads * this.#shape.headSize;
    const stride = entries.length / this.#caches.length;
    for (const row of rows) {
      const slot = this.#pool.extend(cache);
      let from = (firstRows.get(cache)! + row) * width;
      for (const floats of this.#caches) {
        floats.set(entries.subarray(from, from + width), slot * width);
        from += stride;
      }
    }
  }

  fork(source: number, target: number, length: number): void {
    this.#pool.fork(source, target, length);
  }

  release(cache: number): void {
    this.#pool.release(cache);
  }

  close(): Promise<void> {
    return this.#session.release();
  }
}
