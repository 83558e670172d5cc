/** Which of a datastore's segments to merge, and which to drop. Sizes are listed oldest first. */

/** A look-up searches every segment, and the drafter takes no more than 32. */
const CROWDED = 24;
/** Sorting takes about 10 bytes a symbol, and must fit in an isolate beside the datastore itself. */
const LARGEST_SEGMENT = 2 ** 20;

/** Data is dropped a segment at a time, so one is at most a quarter of the cap. */
export function maxSegmentSize(capTokens: number): number {
  return Math.min(LARGEST_SEGMENT, Math.ceil(capTokens / 4));
}

/**
 * The next run of neighbours to merge, as [start, end). Merging until there is none leaves sizes
 * that fall by more than `ratio` from old to new, apart from full segments. So a token is rewritten
 * a logarithmic number of times. A higher ratio leaves fewer segments, and rewrites more.
 */
export function nextMerge(
  sizes: readonly number[],
  maxSize: number,
  ratio = 2,
): [number, number] | undefined {
  for (let end = sizes.length; end > 1; end--) {
    let start = end - 1;
    let sum = sizes[start]!;
    while (start > 0 && sizes[start - 1]! <= ratio * sum && sum + sizes[start - 1]! <= maxSize) {
      sum += sizes[--start]!;
    }
    if (start < end - 1) return [start, end];
  }
  if (sizes.length <= CROWDED) return undefined;
  const pairs = sizes.slice(1).map((size, i) => size + sizes[i]!);
  const smallest = pairs.indexOf(Math.min(...pairs));
  return pairs[smallest]! <= maxSize ? [smallest, smallest + 2] : undefined;
}

/** How many of the oldest segments must go for the rest to fit. */
export function overflow(sizes: readonly number[], cap: number): number {
  let total = sizes.reduce((sum, size) => sum + size, 0);
  let dropped = 0;
  while (total > cap) total -= sizes[dropped++]!;
  return dropped;
}

/** Packs documents into groups that each make one segment. An oversized document is cut. */
export function groupDocuments(
  documents: readonly Uint32Array[],
  maxSize: number,
): Uint32Array[][] {
  const groups: Uint32Array[][] = [];
  const longest = maxSize - 2; // A separator stands on each side.
  let room = 0;
  for (const document of documents) {
    for (let start = 0; start < document.length; start += longest) {
      const piece = document.subarray(start, start + longest);
      if (piece.length + 1 > room) {
        groups.push([]);
        room = maxSize - 1;
      }
      groups.at(-1)!.push(piece);
      room -= piece.length + 1;
    }
  }
  return groups;
}
