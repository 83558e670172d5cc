import type { BatchPart } from "../engine.ts";
import type { SlotPool } from "./slot-pool.ts";
import { spanOf } from "./tree-attention.ts";

/** The graph's inputs for one pass. */
export interface PackedBatch {
  tokens: Int32Array;
  positions: Int32Array;
  logitRows: Int32Array;
  slots: Int32Array;
  spans: BigInt64Array;
  mask: Float32Array;
  cacheMask: Float32Array;
  /** Where each cache's part starts. */
  firstRows: Map<number, number>;
}

/** Lays the parts end to end. A row sees its cache, its ancestors and itself. */
export function pack(
  parts: readonly BatchPart[],
  pool: SlotPool,
  group: number,
  contextLength: number,
): PackedBatch {
  const rows = parts.reduce((sum, part) => sum + part.tokens.length, 0);
  const tokens = new Int32Array(rows);
  const positions = new Int32Array(rows);
  const cachedLengths = parts.map((part) => pool.slotsOf(part.cache).length);
  const slots = new Int32Array(cachedLengths.reduce((sum, length) => sum + (length || 1), 0));
  const mask = new Float32Array(rows * group * rows).fill(Number.NEGATIVE_INFINITY);
  const logitRows: number[] = [];
  const spans: number[] = [];
  const firstRows = new Map<number, number>();

  let [first, firstSlot] = [0, 0];
  for (const part of parts) {
    const cached = pool.slotsOf(part.cache);
    const [end, slotEnd] = [first + part.tokens.length, firstSlot + (cached.length || 1)];
    tokens.set(part.tokens, first);
    slots.set(cached, firstSlot);
    spans.push(...spanOf([first, end], [firstSlot, slotEnd], group));
    firstRows.set(part.cache, first);

    for (let row = first; row < end; row++) {
      const line = row * group * rows;
      if (row === first) {
        positions[row] = cached.length;
      } else {
        const parent = first + part.parents[row - first]!;
        positions[row] = positions[parent]! + 1;
        mask.copyWithin(line, parent * group * rows, parent * group * rows + rows);
      }
      if (positions[row]! >= contextLength) throw new Error("The context is full.");
      mask[line + row] = 0;
      for (let head = 1; head < group; head++)
        mask.copyWithin(line + head * rows, line, line + rows);
      if (row - first >= part.firstLogitRow) logitRows.push(row);
    }
    [first, firstSlot] = [end, slotEnd];
  }
  return {
    tokens,
    positions,
    logitRows: Int32Array.from(logitRows),
    slots,
    spans: BigInt64Array.from(spans, BigInt),
    mask,
    cacheMask: Float32Array.from(cachedLengths, (length) =>
      length ? 0 : Number.NEGATIVE_INFINITY,
    ),
    firstRows,
  };
}
