import { sum } from "../../../core/util/statistics.ts";
import type { Architecture } from "../../model-files/architecture.ts";
import type { BatchPart } from "../engine.ts";
import { type Block, type Extent, inBlocks } from "./blocks.ts";
import type { SlotPool } from "./slot-pool.ts";
import type { BlockInput } from "./tree-attention.ts";

/** The graph's inputs for one pass. */
export interface PackedBatch extends AttentionInputs {
  tokens: Int32Array;
  positions: Int32Array;
  logitRows: Int32Array;
  /** Where each cache's part starts. */
  firstRows: Map<number, number>;
}

/** `TreeAttention` says what these hold. */
interface AttentionInputs extends Record<Exclude<BlockInput, "mask">, Int32Array> {
  mask: Float32Array;
  spans: BigInt64Array;
  places: Int32Array;
}

interface BackendClient extends Extent {
  first: number;
  parents: readonly number[];
  slots: readonly number[];
}

/** Lays the parts end to end. */
export function pack(
  parts: readonly BatchPart[],
  pool: SlotPool,
  shape: Architecture,
): PackedBatch {
  const positions: number[] = [];
  const logitRows: number[] = [];
  const firstRows = new Map<number, number>();
  const members = parts.map(({ cache, tokens, parents, firstLogitRow }): BackendClient => {
    const [first, slots] = [positions.length, pool.slotsOf(cache)];
    firstRows.set(cache, first);
    for (const row of tokens.keys()) {
      const position = row === 0 ? slots.length : positions[first + parents[row]!]! + 1;
      if (position >= shape.contextLength) throw new Error("The context is full.");
      positions.push(position);
      if (row >= firstLogitRow) logitRows.push(first + row);
    }
    // The runtime cannot multiply by nothing, so an empty cache is one slot that the mask hides.
    return { first, parents, slots, rows: tokens.length, cached: slots.length || 1 };
  });
  return {
    tokens: Int32Array.from(parts.flatMap((part) => part.tokens)),
    positions: Int32Array.from(positions),
    logitRows: Int32Array.from(logitRows),
    firstRows,
    ...attentionInputs(inBlocks(members, shape), positions.length, shape),
  };
}

/** Padding repeats a sequence's own first row and slot. Rows go last to first, so that the real one has the place. */
function attentionInputs(
  blocks: Block<BackendClient>[],
  rowCount: number,
  { heads, kvHeads }: Architecture,
): AttentionInputs {
  const group = heads / kvHeads;
  const total = (size: (block: Extent) => number): number =>
    sum(blocks.map((block) => block.members.length * size(block)));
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
    const { members, rows, cached } = block;
    const [count, pairs] = [members.length, rows * (cached + rows)];
    const queriesAt = take("queries", count, kvHeads, group * rows);
    const rowsAt = take("rows", rows, count);
    const slotsAt = take("slots", cached, count);
    const maskAt = take("mask", count, 1, group * rows, cached + rows);
    spans.push(cached, rows);
    for (const [i, member] of members.entries()) {
      for (let row = rows - 1; row >= 0; row--) {
        const source = member.first + (row < member.rows ? row : 0);
        inputs.rows[rowsAt + row * count + i] = source;
        for (let head = 0; head < heads; head++) {
          const place = queriesAt + (i * heads + head) * rows + row;
          inputs.queries[place] = source * heads + head;
          places[source * heads + head] = place;
        }
      }
      for (let at = 0; at < cached; at++)
        inputs.slots[slotsAt + at * count + i] = member.slots[at] ?? member.slots[0] ?? 0;
      const mask = inputs.mask.subarray(maskAt + i * group * pairs);
      writeMask(mask, member, block);
      for (let head = 1; head < group; head++) mask.copyWithin(head * pairs, 0, pairs);
    }
  }
  return { ...inputs, places, spans: BigInt64Array.from(spans, BigInt) };
}

/** A row sees its cache, its ancestors and itself. A row of padding counts as a child of the first. */
function writeMask(
  mask: Float32Array,
  { slots, parents }: BackendClient,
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
