/** A draft model on onnxruntime-web: in an isolate, in a browser or in Node. */
import type * as Ort from "onnxruntime-common";
import type {
  Cell,
  DraftModel,
  DraftModelCache,
  DraftTopK,
} from "../../core/modes/draft-model/draft-model.ts";
import type { Manifest } from "../../core/modes/draft-model/drafter-files.ts";
import type { DraftSubject } from "../../core/protocol/draft.ts";
import type { Clock } from "../../core/util/clock.ts";
import { Sampler } from "../sampler.ts";
import { DenseCache } from "./dense-cache.ts";
import { type RankOptions, rankDraftTokens } from "./draft-top-k.ts";
import type { Runner } from "./runner.ts";

export interface DraftModelOptions {
  runner: Runner;
  shape: Manifest;
  samplerKernel: WebAssembly.Module;
  clock: Clock;
  /** The most sequences that may have a cache at once. */
  maxCaches: number;
  /** Milliseconds for a million multiplications: in a pass's first row, and in each further one. */
  pace: readonly [first: number, further: number];
  /** Told of each cell's output, by a graph that gives one. */
  onState?(cell: Cell, state: Float32Array): void;
}

/** Measured on one EPYC core. WebGPU's is an estimate. Each is scaled by the times that passes take. */
export const PACES = { int8: [0.45, 0.03], wasm: [0.24, 0.07], webgpu: [0.1, 0.002] } as const;

const OVERHEAD_MS = 0.5;
/** A Dispatcher that dies closes nothing, so a cache that goes unused for this long counts as free. */
const ABANDONED_MS = 30_000;

export class OnnxDraftModel implements DraftModel {
  readonly window: number;
  readonly #options: DraftModelOptions;
  readonly #sampler: Sampler;
  readonly #embeddingRows: Map<number, number> | undefined;
  /** When each open cache was last used. */
  readonly #usedAt = new Map<DenseCache, number>();
  #slowness = 1;

  constructor(options: DraftModelOptions) {
    const { window, logits, tokens, isEmbeddingTrimmed } = options.shape;
    this.window = window;
    this.#options = options;
    this.#sampler = new Sampler(options.samplerKernel, logits);
    if (isEmbeddingTrimmed) this.#embeddingRows = new Map(tokens!.map((token, i) => [token, i]));
  }

  get openCaches(): number {
    const oldest = this.#options.clock.now() - ABANDONED_MS;
    for (const [cache, usedAt] of this.#usedAt) if (usedAt < oldest) this.#usedAt.delete(cache);
    return this.#usedAt.size;
  }

  passMs(cells: number, wanted: number): number {
    const { shape, pace } = this.#options;
    const rowsMs = (rows: number): number => (rows > 0 ? pace[0] + pace[1] * (rows - 1) : 0);
    const workMs = (shape.layerWork * rowsMs(cells) + shape.headWork * rowsMs(wanted)) / 1e6;
    return cells > 0 ? this.#slowness * (OVERHEAD_MS + workMs) : 0;
  }

  open(subject: DraftSubject, isSampled = false): DraftModelCache | undefined {
    const { shape, maxCaches, clock } = this.#options;
    if (this.openCaches >= maxCaches) return undefined;
    const cache = new DenseCache(shape);
    const view = { ...subject, isSampled, tokens: shape.tokens };
    this.#usedAt.set(cache, clock.now());
    return {
      read: (cells, wanted) => {
        this.#usedAt.set(cache, clock.now());
        return this.#read(cache, view, cells, wanted);
      },
      forget: (cell) => cache.forget(cell),
      close: () => void this.#usedAt.delete(cache),
    };
  }

  async #read(
    cache: DenseCache,
    view: RankOptions,
    cells: readonly Cell[],
    wanted: number,
  ): Promise<DraftTopK[]> {
    const { runner, shape, clock, onState } = this.#options;
    const startedAt = clock.now();
    // WebGPU takes no empty tensor, so at least one row of logits is asked for.
    const asked = Math.max(1, wanted);
    const outputs = await runner.run(this.#feeds(cache, cells, asked));
    cache.add(cells, outputs.new_entries!);
    for (const [row, cell] of onState ? cells.entries() : [])
      onState!(cell, outputs.state!.slice(row * shape.width, (row + 1) * shape.width));
    const topKs = cells.slice(cells.length - wanted).map(({ at }, row) => {
      this.#sampler.logits.set(
        outputs.logits!.subarray(row * shape.logits, (row + 1) * shape.logits),
      );
      return rankDraftTokens(this.#sampler, view, at);
    });
    // A deployed Worker's clock stands still, and the estimate then stays as it is.
    const ratio = (clock.now() - startedAt) / this.passMs(cells.length, asked);
    if (ratio > 0) this.#slowness *= Math.min(3, ratio) ** 0.2;
    return topKs;
  }

  #feeds(cache: DenseCache, cells: readonly Cell[], wanted: number): Record<string, Ort.Tensor> {
    const { runner, shape } = this.#options;
    const { Tensor } = runner;
    const ints = (values: number[]): Ort.Tensor => new Tensor(Int32Array.from(values));
    const mask = cache.maskFor(cells);
    const length = cache.slots + cells.length;
    const dims = [cache.slots, shape.kvHeads, shape.headSize];
    return {
      tokens: ints(cells.map(({ token }) => this.#findEmbeddingRow(token))),
      positions: ints(cells.map(({ position }) => Math.min(position, shape.contextLength - 1))),
      logit_rows: ints([...cells.keys()].slice(-wanted)),
      mask: new Tensor(mask, [mask.length / length, length]),
      ...Object.fromEntries(cache.entries.map((all, i) => [`cache_${i}`, new Tensor(all, dims)])),
    };
  }

  /** A target may have more padding in its vocabulary than its drafter has. */
  #findEmbeddingRow(token: number): number {
    const { logits, tokens } = this.#options.shape;
    if (this.#embeddingRows) return this.#embeddingRows.get(token) ?? logits;
    return tokens || token < logits ? token : 0;
  }
}
