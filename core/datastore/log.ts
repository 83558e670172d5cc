/**
 * A datastore's log is all the text that it has been given since it was last erased, with a separator
 * after each document. A position in it counts symbols, and never changes. Each segment holds one
 * range of the log, after a separator of its own.
 */
import { LOG_SYMBOL_BYTES } from "../protocol/replica-frames.ts";

/** How many symbols of the log a segment holds. */
export function measureLog(segment: { length: number }): number {
  return segment.length - 1;
}

/**
 * Reads a range of the log from consecutive segments that end at the position `end`. `readBytes`
 * gives part of one segment. Returns nothing unless they hold the whole range.
 */
export function readLog<S extends { length: number }>(
  segments: readonly S[],
  end: number,
  from: number,
  to: number,
  readBytes: (segment: S, start: number, end: number) => Uint8Array,
): Uint8Array | undefined {
  let start = segments.reduce((position, segment) => position - measureLog(segment), end);
  if (from < start || to > end) return undefined;
  const text = new Uint8Array((to - from) * LOG_SYMBOL_BYTES);
  for (const segment of segments) {
    const [low, high] = [Math.max(from, start), Math.min(to, start + measureLog(segment))];
    const offset = (position: number): number => (1 + position - start) * LOG_SYMBOL_BYTES;
    if (low < high)
      text.set(readBytes(segment, offset(low), offset(high)), (low - from) * LOG_SYMBOL_BYTES);
    start += measureLog(segment);
  }
  return text;
}
