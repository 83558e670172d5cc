/**
 * Groups a batch's sequences into blocks, each of which is one padded attention call. Larger blocks
 * mean fewer operator calls but more padding.
 */
import type { Architecture } from "../../model-files/architecture.ts";

export interface Extent {
  rows: number;
  cached: number;
}

/** Sequences that are padded to the largest row count and cache length among them. */
export interface Block<M> extends Extent {
  sequences: M[];
}

/** The overhead of one more attention call, in multiplications. */
const CALL_WORK = 1e6;
/** Gathering a cached token takes about as long as this many rows attending to it. */
const GATHER_ROWS = 4;
/** A block's gathered keys should stay in the processor's cache. */
const MAX_GATHERED_FLOATS = 2 ** 18;

/** Adds each sequence to the first block where its padding costs less than a separate call. */
export function groupIntoBlocks<M extends Extent>(
  sequences: readonly M[],
  shape: Architecture,
): Block<M>[] {
  const { heads, kvHeads, headSize } = shape;
  const estimateWork = ({ rows, cached }: Extent, count: number): number =>
    2 * heads * headSize * count * (rows + GATHER_ROWS) * (cached + rows);

  const blocks: Block<M>[] = [];
  for (const sequence of sequences.toSorted((a, b) => b.cached - a.cached)) {
    const grown = ({ rows, cached }: Extent): Extent => ({
      rows: Math.max(rows, sequence.rows),
      cached,
    });
    const block = blocks.find((one) => {
      const count = one.sequences.length;
      const padding =
        estimateWork(grown(one), count + 1) - estimateWork(one, count) - estimateWork(sequence, 1);
      return (
        padding < CALL_WORK && (count + 1) * one.cached * kvHeads * headSize <= MAX_GATHERED_FLOATS
      );
    });
    if (block) Object.assign(block, grown(block)).sequences.push(sequence);
    else blocks.push({ rows: sequence.rows, cached: sequence.cached, sequences: [sequence] });
  }
  return blocks;
}
