/** The programs of a forward pass, and their buffers, for steps up to one size. */

import type { Architecture } from "../../model-files/architecture.ts";
import { koffi } from "../ffi.ts";
import { Arena } from "./arena.ts";
import { BatchInputs, type BatchSize } from "./batch-inputs.ts";
import { type Kernels, type KvPages, type Pointer, TILE_ROWS } from "./bindings.ts";
import { allocatePages, type KvFormat } from "./kv-memory.ts";
import type { PackedModel } from "./packed-model.ts";
import { ProgramBuilder } from "./program-builder.ts";

/** What stays the same from one workspace to the next. */
export interface Runtime {
  kernels: Kernels;
  pool: Pointer;
  /** With the context length that is served. */
  shape: Architecture;
  model: PackedModel;
  kvFormat: KvFormat;
  cache: KvPages;
}

/** Computes the logits of some rows of the last `runLayers`. They are good until its next call. */
export type Head = (rows: readonly number[]) => Float32Array[];

export class Workspace implements Disposable {
  readonly capacity: BatchSize;
  readonly batch: BatchInputs;
  /** The keys and values of the last step's rows. */
  readonly staging: KvPages;
  readonly runLayers: () => void;
  readonly runHead: Head;
  /** For up to TILE_ROWS more rows. It leaves the logits of `runHead` in place. */
  readonly runExtraHead: Head;
  readonly #resources: DisposableStack;

  constructor(runtime: Runtime, capacity: BatchSize) {
    const { kernels, pool, shape, model, cache } = runtime;
    const { network } = model;
    using resources = new DisposableStack();
    const arena = resources.use(new Arena(kernels));
    const batch = new BatchInputs(arena, shape, capacity);
    const staging = allocatePages(arena, shape, runtime.kvFormat, capacity.stagingPages);
    const context = { ...model, kernels, arena, shape, batch, cache, staging };
    const createProgram = (maxKeys: number): Pointer => {
      const program = kernels.createProgram(pool, maxKeys, shape.headSize);
      if (!program) throw new Error("The engine has no memory for its threads.");
      return resources.adopt(program, kernels.freeProgram);
    };

    const layers = createProgram(shape.contextLength + capacity.rows);
    const allRows = { count: batch.rowCount.address, capacity: capacity.rows };
    const hidden = network.addLayers(new ProgramBuilder(layers, context, allRows));

    const createHead = (maxRows: number): Head => {
      const [count, gather] = [arena.share(Int32Array, 1), arena.share(Int32Array, maxRows)];
      const program = createProgram(0);
      const head = new ProgramBuilder(program, context, {
        count: count.address,
        capacity: maxRows,
      });
      const features = head.norm(hidden, network.finalNorm, gather.address);
      const { values, stride } = head.linear(features, { weights: network.head });
      const logits = new Float32Array(koffi.view(values, 4 * maxRows * stride));
      return (rows) => {
        gather.view.set(rows);
        count.view[0] = rows.length;
        if (rows.length > 0) kernels.runProgram(program);
        return rows.map((_, i) => logits.subarray(i * stride, i * stride + shape.vocabSize));
      };
    };

    this.capacity = capacity;
    this.batch = batch;
    this.staging = staging;
    this.runLayers = () => kernels.runProgram(layers);
    this.runHead = createHead(capacity.logitRows);
    this.runExtraHead = createHead(TILE_ROWS);
    this.#resources = resources.move();
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }
}
