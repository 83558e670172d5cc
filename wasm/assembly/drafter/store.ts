/**
 * Suffix-array lookups in the datastore (SSSD). A segment holds its symbols and then its suffix
 * array, at three bytes an entry. Its text begins and ends with a separator.
 */
import { Span } from "../span";
import { MAX_SEGMENTS, MAX_STORE_ORDER, SEPARATOR } from "./limits";
import { finishNarrowing, Range, readEntry, Segment, startNarrowing } from "./range-search";

/** The segments that a sequence drafts from. */
@unmanaged
export class Store {
  /** Increases whenever the segments change, which invalidates all ranges. */
  version: i32;
  count: i32;
  segments: usize = heap.alloc(MAX_SEGMENTS * offsetof<Segment>());

  @inline
  at(index: i32): Segment {
    return changetype<Segment>(this.segments + <usize>index * offsetof<Segment>());
  }
}

const RANGE_BYTES = offsetof<Range>();
export const RANGES_BYTES = 8 + <i32>RANGE_BYTES * MAX_SEGMENTS * MAX_STORE_ORDER;

/** Every non-empty range of one context, shortest order first. The ranges follow this header. */
@unmanaged
export class Ranges {
  count: i32;

  @inline
  at(index: i32): Range {
    return changetype<Range>(changetype<usize>(this) + 8 + <usize>index * RANGE_BYTES);
  }

  get longestOrder(): i32 {
    return this.count ? this.at(this.count - 1).order : 0;
  }

  /** Sets these to the ranges of `parent`'s context followed by `symbol`. */
  extend(store: Store, parent: Ranges, symbol: i32): void {
    this.count = 0;
    // Rank 0 is the final separator, which nothing follows.
    for (let i = 0; i < store.count; i++) this.push(store.at(i), 0, 1, store.at(i).length);
    for (let i = 0; i < parent.count; i++) {
      const range = parent.at(i);
      if (range.order === MAX_STORE_ORDER) break;
      this.push(range.segment, range.order, range.low, range.high);
    }
    const count = this.count;
    for (let i = 0; i < count; i++) startNarrowing(this.at(i), symbol);
    finishNarrowing(symbol);
    this.count = 0;
    for (let i = 0; i < count; i++) {
      const range = this.at(i);
      if (range.low < range.high) this.push(range.segment, range.order, range.low, range.high);
    }
  }

  /** How many suffixes match at one order, in all segments. */
  sizeAt(order: i32): i32 {
    let size = 0;
    for (let i = 0; i < this.count; i++) {
      const range = this.at(i);
      if (range.order === order) size += range.high - range.low;
    }
    return size;
  }

  /**
   * Samples `count` evenly spaced matches of one order, and writes the symbol that lies `skip`
   * positions after each. The matches are found first and read after, so their cache misses overlap.
   */
  sample(order: i32, skip: i32, count: i32, into: Span<i32>): void {
    const stride = ((<i64>this.sizeAt(order)) << 16) / count;
    let next = stride >> 1;
    let taken = 0;
    for (let i = 0; i < this.count; i++) {
      const range = this.at(i);
      if (range.order !== order) continue;
      const text = range.segment.text + <usize>order * 3;
      const suffixes = range.segment.suffixes + <usize>range.low * 3;
      const end = (<i64>(range.high - range.low)) << 16;
      for (; next < end && taken < count; next += stride)
        into[taken++] = <i32>text + 3 * readEntry(suffixes + <usize>(next >> 16) * 3);
      next -= end;
    }
    for (let i = 0; i < taken; i++) {
      const symbol = readEntry(into[i]);
      into[i] = skip && symbol !== SEPARATOR ? readEntry(into[i] + 3 * skip) : symbol;
    }
  }

  private push(segment: Segment, order: i32, low: i32, high: i32): void {
    const range = this.at(this.count++);
    range.segment = segment;
    range.order = order;
    range.low = low;
    range.high = high;
  }
}
