/**
 * Arranges a step's rows into calls of llama_decode, so that rejected drafts can be rolled back.
 *
 * llama.cpp cuts a call into micro-batches. A later one may reuse the window cells that a draft has
 * pushed out, or move a recurrent state away from its snapshots. Neither is reported, and rolling
 * back then gives wrong logits. So drafts run last, all in one micro-batch.
 */
import type { Row } from "./ffi/context.ts";

export interface PartRows {
  rows: Row[];
  /** How many of the last rows may be rejected. */
  draftRows: number;
}

export interface CallLimits {
  /** The most rows in any call, and in the call that has the drafts. */
  rows: number;
  draftCallRows: number;
  /**
   * Present if a micro-batch has equally many rows for each sequence, so chains are padded to one
   * length. It is how many rows of padding cost less than another pass.
   */
  cheapPadding?: number;
}

export interface CallPlan {
  calls: Row[][];
  /** For each part, how many of its last rows can be rolled back, and how many of those are padding. */
  tails: { revocable: number; padding: number }[];
}

export function planCalls(parts: readonly PartRows[], limits: CallLimits): CallPlan {
  const { cheapPadding, draftCallRows } = limits;
  const all = parts.flatMap((part) => part.rows);
  const isPadded = cheapPadding !== undefined;
  if (!isPadded && all.length <= draftCallRows)
    return {
      calls: [all],
      tails: parts.map(({ rows }) => ({ revocable: rows.length, padding: 0 })),
    };

  const depth = Math.max(...parts.map((part) => part.draftRows));
  const isPlainStep = (part: PartRows): boolean => part.rows.length === 1 && part.draftRows === 0;
  const padsPlainSteps =
    isPadded && depth > 0 && depth * parts.filter(isPlainStep).length <= cheapPadding;

  const [first, last]: [Row[][], Row[][]] = [[], []];
  const tails = parts.map((part) => {
    const { rows, draftRows } = part;
    const isLast = draftRows > 0 || (padsPlainSteps && isPlainStep(part));
    // A state can roll back only to a row of its last micro-batch, so the draft's root goes too.
    const cut = isLast ? Math.max(0, rows.length - draftRows - 1) : rows.length;
    const padding = isLast && isPadded ? depth - draftRows : 0;
    first.push(rows.slice(0, cut));
    last.push(rows.slice(cut), pad(rows.at(-1)!, padding));
    return { revocable: draftRows + padding, padding };
  });

  const [known, drafts] = [first.flat(), last.flat()];
  if (drafts.length > draftCallRows)
    throw new Error(`A step's drafts can have ${draftCallRows} rows at most.`);
  const calls: Row[][] = [];
  for (let start = 0; start < known.length; start += limits.rows)
    calls.push(known.slice(start, start + limits.rows));
  return { calls: drafts.length > 0 ? [...calls, drafts] : calls, tails };
}

function pad(last: Row, length: number): Row[] {
  return Array.from({ length }, (_, i) => ({
    ...last,
    position: last.position + 1 + i,
    wantsLogits: false,
  }));
}
