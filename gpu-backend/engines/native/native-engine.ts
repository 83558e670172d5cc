/**
 * Our own engine for checkpoints, on the CPU. A position's logits are the same, bit for bit, in any
 * batch, tree or prefill chunk, from any cached prefix, and on any number of threads.
 */
import { joined } from "../../../core/util/rows.ts";
import type { RowLogits } from "../../../wasm/verify-tree.ts";
import type { Engine, EngineInput, EngineLimits } from "../engine.ts";
import { type BatchSize, checkPart, measureBatch, type Placement } from "./batch-inputs.ts";
import { TILE_ROWS } from "./bindings.ts";
import { PagedCache } from "./paged-cache.ts";
import { type Runtime, Workspace } from "./workspace.ts";

/** A part of a pass, with the logits of its first wanted rows. */
interface ComputedPart extends Placement {
  part: EngineInput;
  logits: Float32Array[];
}

/** Memory that is never touched costs nothing, so the first workspace fits any usual step. */
const FIRST_CAPACITY: BatchSize = { rows: 512, logitRows: 64, stagingPages: 64, cachePages: 4096 };

export class NativeEngine implements Engine {
  readonly limits: EngineLimits;
  readonly #runtime: Runtime;
  readonly #resources: DisposableStack;
  readonly #pages: PagedCache;
  /** The last pass's parts by cache, for as long as that cache is unchanged. */
  readonly #keepable = new Map<number, ComputedPart>();
  #workspace: Workspace;
  #passes = 0;

  /** It takes over `resources`, which own the runtime's memory and threads. */
  constructor(runtime: Runtime, limits: EngineLimits, resources: DisposableStack) {
    this.limits = limits;
    this.#runtime = runtime;
    this.#pages = new PagedCache(limits.kvTokens, runtime.cache.pages);
    this.#workspace = new Workspace(runtime, FIRST_CAPACITY);
    this.#resources = resources.move();
    this.#resources.defer(() => this.#workspace[Symbol.dispose]());
  }

  async forward(parts: readonly EngineInput[]): Promise<Float32Array[]> {
    return this.#run(parts, Number.POSITIVE_INFINITY).map(({ logits }) => joined(logits));
  }

  /**
   * The head costs about the same for a tile of rows as for one, because reading its weights takes
   * as long as the arithmetic. So each part gets logits for a tile of its first rows, which are the
   * likeliest to be reached. Any other row is computed when asked for, with its first descendants.
   */
  async forwardLazily(parts: readonly EngineInput[]): Promise<RowLogits[]> {
    const computed = this.#run(parts, TILE_ROWS);
    const pass = this.#passes;
    let extra = { rows: [] as number[], logits: [] as Float32Array[] };
    return computed.map(({ part, firstRow, logits }) => (row) => {
      this.#checkOpen();
      if (pass !== this.#passes) throw new Error("Another pass has replaced these logits.");
      const ready = logits[row - part.firstLogitRow];
      if (ready) return ready;
      if (part.tokens[row] === undefined) throw new RangeError(`The part has no row ${row}.`);
      if (!extra.rows.includes(firstRow + row)) {
        const rows = subtreeRows(part.parents, row, TILE_ROWS).map((one) => firstRow + one);
        extra = { rows, logits: this.#workspace.runExtraHead(rows) };
      }
      return extra.logits[extra.rows.indexOf(firstRow + row)]!;
    });
  }

  keep(cache: number, rows: readonly number[]): void {
    this.#checkOpen();
    const last = this.#keepable.get(cache);
    if (!last || rows.some((row, i) => last.part.parents[row] !== (rows[i - 1] ?? -1)))
      throw new RangeError(`Rows [${rows}] are not a path of cache ${cache} in the last pass.`);
    const from = Int32Array.from(rows, (row) => last.firstSlot + row);
    const to = this.#pages.extend(cache, rows.length);
    this.#keepable.delete(cache);
    const { kernels, cache: pages } = this.#runtime;
    kernels.copyTokens(this.#workspace.staging, from, pages, to, rows.length);
  }

  fork(source: number, target: number, length: number): void {
    this.#checkOpen();
    this.#keepable.delete(target);
    const { from, to } = this.#pages.fork(source, target, length);
    const { kernels, cache: pages } = this.#runtime;
    if (from[0] !== to[0]) kernels.copyTokens(pages, from, pages, to, to.length);
  }

  release(cache: number): void {
    this.#keepable.delete(cache);
    this.#pages.release(cache);
  }

  async close(): Promise<void> {
    this.#resources.dispose();
  }

  /** One pass, with logits for up to `maxLogitRows` of each part's wanted rows. */
  #run(parts: readonly EngineInput[], maxLogitRows: number): ComputedPart[] {
    this.#checkOpen();
    this.#passes++;
    this.#keepable.clear();
    for (const part of parts) checkPart(part, this.limits.vocabSize);
    const entries = parts.map((part) => ({ part, table: this.#pages.table(part.cache) }));
    const wanted = parts.map(({ tokens, firstLogitRow }) =>
      [...tokens.keys()].slice(firstLogitRow, firstLogitRow + maxLogitRows),
    );
    this.#reserve(measureBatch(entries, wanted.flat().length));

    const placements = this.#workspace.batch.write(entries);
    this.#workspace.runLayers();
    const logits = this.#workspace.runHead(
      wanted.flatMap((rows, i) => rows.map((row) => placements[i]!.firstRow + row)),
    );
    return parts.map((part, i) => {
      const computed = { ...placements[i]!, part, logits: logits.splice(0, wanted[i]!.length) };
      this.#keepable.set(part.cache, computed);
      return computed;
    });
  }

  #reserve(size: BatchSize): void {
    const capacity = { ...this.#workspace.capacity };
    const exceeded = (Object.keys(size) as (keyof BatchSize)[]).filter(
      (name) => size[name] > capacity[name],
    );
    if (exceeded.length === 0) return;
    for (const name of exceeded) capacity[name] = 2 * size[name];
    const larger = new Workspace(this.#runtime, capacity);
    this.#workspace[Symbol.dispose]();
    this.#workspace = larger;
  }

  #checkOpen(): void {
    if (this.#resources.disposed) throw new Error("The engine is closed.");
  }
}

/** A row and its descendants, in order, up to `limit` of them. */
function subtreeRows(parents: readonly number[], root: number, limit: number): number[] {
  const rows = [root];
  for (let row = root + 1; row < parents.length && rows.length < limit; row++)
    if (rows.includes(parents[row]!)) rows.push(row);
  return rows;
}
