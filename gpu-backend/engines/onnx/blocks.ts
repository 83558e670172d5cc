/** Decides which of a pass's sequences attend together. One call saves operators, and padding costs work. */
import type { Architecture } from "../../model-files/architecture.ts";

export interface Extent {
  rows: number;
  cached: number;
}

/** Its extent is that of its largest member, in each direction. */
export interface Block<M> extends Extent {
  members: M[];
}

/** A further call takes about as long as this many multiplications. */
const CALL_WORK = 1e6;
/** Gathering a cached token takes about as long as this many rows attending to it. */
const GATHER_ROWS = 4;
/** A block's gathered keys should stay in the processor's cache. */
const MAX_GATHERED_FLOATS = 2 ** 18;

export function inBlocks<M extends Extent>(members: readonly M[], shape: Architecture): Block<M>[] {
  const { heads, kvHeads, headSize } = shape;
  const workOf = ({ rows, cached }: Extent, count: number): number =>
    2 * heads * headSize * count * (rows + GATHER_ROWS) * (cached + rows);

  const blocks: Block<M>[] = [];
  for (const member of members.toSorted((a, b) => b.cached - a.cached)) {
    const grown = ({ rows, cached }: Extent): Extent => ({
      rows: Math.max(rows, member.rows),
      cached,
    });
    const block = blocks.find((one) => {
      const count = one.members.length;
      const padding = workOf(grown(one), count + 1) - workOf(one, count) - workOf(member, 1);
      return (
        padding < CALL_WORK && (count + 1) * one.cached * kvHeads * headSize <= MAX_GATHERED_FLOATS
      );
    });
    if (block) Object.assign(block, grown(block)).members.push(member);
    else blocks.push({ rows: member.rows, cached: member.cached, members: [member] });
  }
  return blocks;
}
