/**
 * The arrays that describe one step to the kernels. Everything that comes from a request is checked
 * here before it is written, because the kernels use these numbers as indices.
 */
import { sum } from "../../../core/util/statistics.ts";
import type { Architecture } from "../../model-files/architecture.ts";
import type { Rope } from "../../model-files/rope.ts";
import type { EngineInput } from "../engine.ts";
import type { Arena, Shared } from "./arena.ts";
import { PANEL, RUN_FIELDS, roundUp, TILE_FIELDS, TILE_ROWS } from "./bindings.ts";
import type { BlockTable } from "./paged-cache.ts";
import { cutIntoTiles, type TiledSequence } from "./query-tiles.ts";

/** One sequence's part of a step, with the cache that it continues. */
export interface BatchEntry {
  part: EngineInput;
  table: BlockTable;
}

/** The sizes of the arrays that a step needs. */
export interface BatchSize {
  rows: number;
  logitRows: number;
  stagingPages: number;
  cachePages: number;
}

/** Where a part's rows were put. */
export interface Placement {
  firstRow: number;
  /** Its rows' keys and values are staged in consecutive slots from this one. */
  firstSlot: number;
}

interface PlacedSequence extends Placement, TiledSequence {
  /** Where its pages are listed in `pageTable`. */
  firstPage: number;
}

export function measureBatch(entries: readonly BatchEntry[], logitRows: number): BatchSize {
  const total = (size: (entry: BatchEntry) => number): number => sum(entries.map(size));
  return {
    rows: total(({ part }) => part.tokens.length),
    logitRows,
    stagingPages: total(({ part }) => Math.ceil(part.tokens.length / PANEL)),
    cachePages: total(({ table }) => table.pages.length),
  };
}

export function checkPart(
  { tokens, parents, firstLogitRow }: EngineInput,
  vocabSize: number,
): void {
  const isIn = (value: number | undefined, from: number, below: number): boolean =>
    Number.isInteger(value) && value! >= from && value! < below;
  if (!isIn(firstLogitRow, 0, tokens.length + 1))
    throw new RangeError(`A part of ${tokens.length} rows has no row ${firstLogitRow}.`);
  for (const [row, token] of tokens.entries()) {
    if (!isIn(token, 0, vocabSize))
      throw new RangeError(`Token ${token} is not in the vocabulary of ${vocabSize}.`);
    if (!isIn(parents[row], row === 0 ? -1 : 0, row))
      throw new RangeError(`Row ${row} cannot have row ${parents[row]} as its parent.`);
  }
}

export class BatchInputs {
  readonly rowCount: Shared<Int32Array>;
  readonly tokens: Shared<Int32Array>;
  readonly positions: Shared<Int32Array>;
  readonly parents: Shared<Int32Array>;
  readonly depths: Shared<Int32Array>;
  readonly slots: Shared<Int32Array>;
  readonly rotations: Shared<Float32Array> | undefined;
  readonly pageTable: Shared<Int32Array>;
  readonly tileCount: Shared<Int32Array>;
  readonly tiles: Shared<Int32Array>;
  readonly runs: Shared<Int32Array>;
  readonly #groupSize: number;
  readonly #contextLength: number;
  readonly #rope: Rope | undefined;

  /** `shape.contextLength` is the context that is served. */
  constructor(arena: Arena, shape: Architecture, { rows, cachePages }: BatchSize) {
    const ints = (length: number): Shared<Int32Array> => arena.share(Int32Array, length);
    this.#groupSize = shape.heads / shape.kvHeads;
    this.#contextLength = shape.contextLength;
    this.#rope = shape.family === "llama" ? shape.rope : undefined;
    this.rowCount = ints(1);
    this.tokens = ints(rows);
    this.positions = ints(rows);
    this.parents = ints(rows);
    this.depths = ints(rows);
    this.slots = ints(rows);
    this.rotations = this.#rope && arena.share(Float32Array, rows * shape.headSize);
    this.pageTable = ints(cachePages);
    this.tileCount = ints(1);
    const maxTiles = rows * Math.ceil(this.#groupSize / TILE_ROWS);
    this.tiles = ints(TILE_FIELDS * maxTiles);
    // A run starts a tile or a sequence.
    this.runs = ints(RUN_FIELDS * (maxTiles + rows));
  }

  /** The entries must have passed `checkPart`, and fit the size that this was made for. */
  write(entries: readonly BatchEntry[]): Placement[] {
    let [firstRow, firstSlot, firstPage] = [0, 0, 0];
    const placed = entries.map(({ part, table }): PlacedSequence => {
      const rows = part.tokens.length;
      const sequence = { firstRow, firstSlot, firstPage, table, queries: rows * this.#groupSize };
      this.#writeRows(part, table.length, sequence);
      this.pageTable.view.set(table.pages, firstPage);
      firstRow += rows;
      firstSlot += roundUp(rows, PANEL);
      firstPage += table.pages.length;
      return sequence;
    });
    this.rowCount.view[0] = firstRow;
    this.#writeTiles(placed);
    return placed;
  }

  #writeRows({ tokens, parents }: EngineInput, cached: number, placement: Placement): void {
    const { firstRow, firstSlot } = placement;
    for (const [row, token] of tokens.entries()) {
      const at = firstRow + row;
      const depth = row === 0 ? 0 : this.depths.view[firstRow + parents[row]!]! + 1;
      if (cached + depth >= this.#contextLength) throw new Error("The context is full.");
      this.tokens.view[at] = token;
      this.parents.view[at] = parents[row]!;
      this.depths.view[at] = depth;
      this.positions.view[at] = cached + depth;
      this.slots.view[at] = firstSlot + row;
      if (this.#rope) writeRotations(this.rotations!.view, at, cached + depth, this.#rope);
    }
  }

  #writeTiles(sequences: readonly PlacedSequence[]): void {
    const tiles = cutIntoTiles(sequences);
    let runCount = 0;
    for (const [index, { runs, sharedPages }] of tiles.entries()) {
      this.tiles.view.set([runCount, runs.length, sharedPages], TILE_FIELDS * index);
      for (const { sequence, firstQuery, queries } of runs) {
        const { firstRow, firstSlot, table, firstPage } = sequence;
        const run = [firstQuery, queries, firstRow, firstSlot / PANEL, table.length, firstPage];
        this.runs.view.set(run, RUN_FIELDS * runCount++);
      }
    }
    this.tileCount.view[0] = tiles.length;
  }
}

/** Angles are rounded to single precision, as transformers rounds them. */
function writeRotations(rotations: Float32Array, row: number, position: number, rope: Rope): void {
  const { frequencies, amplitude } = rope;
  const half = frequencies.length;
  for (let i = 0; i < half; i++) {
    const angle = Math.fround(position * Math.fround(frequencies[i]!));
    rotations[2 * half * row + i] = amplitude * Math.cos(angle);
    rotations[2 * half * row + half + i] = amplitude * Math.sin(angle);
  }
}
