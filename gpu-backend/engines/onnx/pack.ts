import { sum } from "../../../core/util/statistics.ts";
import type { Architecture } from "../../model-files/architecture.ts";
import type { EngineInput } from "../engine.ts";
import { type Block, type Extent, groupIntoBlocks } from "./blocks.ts";
import type { SlotPool } from "./slot-pool.ts";
import type { BlockInput } from "./tree-attention.ts";

/** The graph's inputs for one pass. */
export interface PackedBatch extends AttentionInputs {
  tokens: Int32Array;
  positions: Int32Array;
  logitRows: Int32Array;
  /** The first row of each sequence in the batch, by cache id. */
  firstRows: Map<number, number>;
}

/** These are described in `tree-attention.ts`. */
interface AttentionInputs extends Record<Exclude<BlockInput, "mask">, Int32Array> {
  mask: Float32Array;
  spans: BigInt64Array;
  places: Int32Array;
}

interface PackedSequence extends Extent {
  first: number;
  parents: readonly number[];
  slots: readonly number[];
}

/** Packs the sequences' rows end to end, with no padding, and builds their attention inputs. */
export function pack(
  parts: readonly EngineInput[],
  pool: SlotPool,
  shape: Architecture,
): PackedBatch {
  const positions: number[] = [];
  const logitRows: number[] = [];
  const firstRows = new Map<number, number>();
  const sequences = parts.map(({ cache, tokens, parents, firstLogitRow }): PackedSequence => {
    const [first, slots] = [positions.length, pool.listSlots(cache)];
    firstRows.set(cache, first);
    for (const row of tokens.keys()) {
      const position = row === 0 ? slots.length : positions[first + parents[row]!]! + 1;
      if (position >= shape.contextLength) throw new Error("The context is full.");
      positions.push(position);
      if (row >= firstLogitRow) logitRows.push(first + row);
    }
    // ONNX Runtime cannot multiply empty tensors, so an empty cache gets one masked slot.
    return { first, parents, slots, rows: tokens.length, cached: slots.length || 1 };
  });
  return {
    tokens: Int32Array.from(parts.flatMap((part) => part.tokens)),
    positions: Int32Array.from(positions),
    logitRows: Int32Array.from(logitRows),
    firstRows,
    ...attentionInputs(groupIntoBlocks(sequences, shape), positions.length, shape),
  };
}

/**
 * Builds each block's gather indices and mask. Padding repeats the sequence's first row and slot.
 * Rows are written last to first, so that `places` ends up pointing at the real row, not padding.
 */
function attentionInputs(
  blocks: Block<PackedSequence>[],
  rowCount: number,
  { heads, kvHeads }: Architecture,
): AttentionInputs {
  const group = heads / kvHeads;
  const total = (size: (block: Extent) => number): number =>
    sum(blocks.map((block) => block.sequences.length * size(block)));
  const inputs = {
    queries: new Int32Array(total(({ rows }) => rows * heads)),
    rows: new Int32Array(total(({ rows }) => rows)),
    slots: new Int32Array(total(({ cached }) => cached)),
    mask: new Float32Array(total(({ rows, cached }) => group * rows * (cached + rows))),
  };
  const places = new Int32Array(rowCount * heads);
  const spans: number[] = [];
  const ends = { queries: 0, rows: 0, slots: 0, mask: 0 };
  const take = (name: BlockInput, ...dims: number[]): number => {
    const start = ends[name];
    ends[name] += dims.reduce((size, dim) => size * dim);
    spans.push(start, ends[name], ...dims);
    return start;
  };

  for (const block of blocks) {
    const { sequences, rows, cached } = block;
    const [count, pairs] = [sequences.length, rows * (cached + rows)];
    const queriesAt = take("queries", count, kvHeads, group * rows);
    const rowsAt = take("rows", rows, count);
    const slotsAt = take("slots", cached, count);
    const maskAt = take("mask", count, 1, group * rows, cached + rows);
    spans.push(cached, rows);
    for (const [i, sequence] of sequences.entries()) {
      for (let row = rows - 1; row >= 0; row--) {
        const source = sequence.first + (row < sequence.rows ? row : 0);
        inputs.rows[rowsAt + row * count + i] = source;
        for (let head = 0; head < heads; head++) {
          const place = queriesAt + (i * heads + head) * rows + row;
          inputs.queries[place] = source * heads + head;
          places[source * heads + head] = place;
        }
      }
      for (let at = 0; at < cached; at++)
        inputs.slots[slotsAt + at * count + i] = sequence.slots[at] ?? sequence.slots[0] ?? 0;
      const mask = inputs.mask.subarray(maskAt + i * group * pairs);
      writeMask(mask, sequence, block);
      for (let head = 1; head < group; head++) mask.copyWithin(head * pairs, 0, pairs);
    }
  }
  return { ...inputs, places, spans: BigInt64Array.from(spans, BigInt) };
}

/**
 * Writes the tree mask: a row attends to its cache, its ancestors and itself. A padding row is
 * treated as a child of the first row.
 */
function writeMask(
  mask: Float32Array,
  { slots, parents }: PackedSequence,
  { rows, cached }: Extent,
): void {
  const width = cached + rows;
  mask.fill(Number.NEGATIVE_INFINITY, slots.length, width);
  for (let row = 0; row < rows; row++) {
    const parent = parents[row] ?? 0;
    if (row > 0) mask.copyWithin(row * width, parent * width, (parent + 1) * width);
    mask[row * width + cached + row] = 0;
  }
}
