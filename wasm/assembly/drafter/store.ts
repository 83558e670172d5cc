/**
 * Suffix-array lookups in the datastore (SSSD). A segment holds its symbols and then its suffix
 * array, at three bytes an entry. Its text begins and ends with a separator.
 */
import { Span } from "../span";
import { MAX_SEGMENTS, MAX_STORE_ORDER, SEPARATOR } from "./limits";

/** The segments that a sequence drafts from. */
@unmanaged
export class Store {
  /** Increases whenever the segments change, which invalidates all ranges. */
  version: i32;
  count: i32;
  addresses: Span<usize> = Span.allocate<usize>(MAX_SEGMENTS);
  lengths: Span<i32> = Span.allocate<i32>(MAX_SEGMENTS);
}

/** The suffixes of one segment that begin with the last `order` symbols of a context. */
@unmanaged
export class Range {
  text: usize;
  suffixes: usize;
  order: i32;
  low: i32;
  high: i32;
  /** How many suffixes the binary search has yet to rule out. */
  open: i32;

  /** Returns the symbol `skip` positions after the match, in the suffix of this rank. */
  @inline
  symbolAt(rank: i32, skip: i32 = 0): i32 {
    const start = load<i32>(this.suffixes + <usize>rank * 3) & 0xffffff;
    return load<i32>(this.text + <usize>(start + this.order + skip) * 3) & 0xffffff;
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
    for (let i = 0; i < store.count; i++) {
      const text = store.addresses[i];
      // Rank 0 is the final separator, which nothing follows.
      this.begin(text, text + <usize>store.lengths[i] * 3, 0, 1, store.lengths[i]);
    }
    for (let i = 0; i < parent.count; i++) {
      const range = parent.at(i);
      if (range.order === MAX_STORE_ORDER) break;
      this.begin(range.text, range.suffixes, range.order, range.low, range.high);
    }
    this.bisect(symbol);
    this.finish(symbol);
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
   * positions after each.
   */
  sample(order: i32, skip: i32, count: i32, into: Span<i32>): void {
    const stride = ((<i64>this.sizeAt(order)) << 16) / count;
    let next = stride >> 1;
    let taken = 0;
    for (let i = 0; i < this.count; i++) {
      const range = this.at(i);
      if (range.order !== order) continue;
      const end = (<i64>(range.high - range.low)) << 16;
      for (; next < end && taken < count; next += stride) {
        const rank = range.low + <i32>(next >> 16);
        const symbol = range.symbolAt(rank);
        into[taken++] = skip && symbol !== SEPARATOR ? range.symbolAt(rank, skip) : symbol;
      }
      next -= end;
    }
  }

  private begin(text: usize, suffixes: usize, order: i32, low: i32, high: i32): void {
    const range = this.at(this.count++);
    range.text = text;
    range.suffixes = suffixes;
    range.order = order;
    range.low = low;
    range.high = low;
    range.open = high - low;
  }

  /** Runs all binary searches in lockstep and without branches, so their cache misses overlap. */
  private bisect(symbol: i32): void {
    for (let active = this.count; active > 0; ) {
      const end = active;
      active = 0;
      for (let i = 0; i < end; i++) {
        const range = this.at(i);
        const half = range.open >> 1;
        if (!half) continue;
        range.low += half & ((range.symbolAt(range.low + half) - symbol) >> 31);
        range.high += half & ((range.symbolAt(range.high + half) - symbol - 1) >> 31);
        range.open -= half;
        active = i + 1;
      }
    }
  }

  private finish(symbol: i32): void {
    const searched = this.count;
    this.count = 0;
    for (let i = 0; i < searched; i++) {
      const range = this.at(i);
      const low = range.low + <i32>(range.symbolAt(range.low) < symbol);
      const high = range.high + <i32>(range.symbolAt(range.high) <= symbol);
      if (low === high) continue;
      this.begin(range.text, range.suffixes, range.order + 1, low, high);
      this.at(this.count - 1).high = high;
    }
  }
}
