/**
 * Narrows ranges of suffix arrays by one more symbol. In a large datastore nearly every probe
 * misses the CPU's caches, so the searches run together, and the long ones are remembered.
 */
import { Span } from "../span";
import { MAX_SEGMENTS, MAX_STORE_ORDER } from "./limits";
import { hashInt } from "./math";

/** One suffix array with its text, at three bytes an entry. */
@unmanaged
export class Segment {
  text: usize;
  suffixes: usize;
  length: i32;
  /** A direct-mapped cache of searches. The number of slots is a power of two, or 0. */
  cache: usize;
  cacheSlots: i32;
}

/** The suffixes of one segment that begin with the last `order` symbols of a context. */
@unmanaged
export class Range {
  segment: Segment = changetype<Segment>(0);
  order: i32;
  low: i32;
  high: i32;
}

/** The result of narrowing one range by one symbol. An unused slot is all zeros. */
@unmanaged
class CachedSearch {
  /** The rank at which that range starts, with its order plus one in the top byte. */
  key: i32;
  symbol: i32;
  low: i32;
  high: i32;
}

/** A binary search for the first suffix whose next symbol is at least `target`. */
@unmanaged
class Search {
  /** The segment's text, offset by the range's order. */
  text: usize;
  suffixes: usize;
  target: i32;
  rank: i32;
  /** How many suffixes have yet to be ruled out. */
  open: i32;
  /** The address of the symbol to compare next. */
  probe: usize;
}

/** A shorter range is searched about as fast as it is looked up. */
const MIN_CACHED_RANGE = 16;
const MAX_RANGES = MAX_SEGMENTS * MAX_STORE_ORDER;

const searches = heap.alloc(2 * MAX_RANGES * offsetof<Search>());
const unfinished = Span.allocate<Search>(2 * MAX_RANGES);
/** The ranges that are being searched. Range `i` has the searches `2i` and `2i + 1`. */
const searched = Span.allocate<Range>(MAX_RANGES);
let searchedCount = 0;

export function readEntry(address: usize): i32 {
  return load<i32>(address) & 0xffffff;
}

/** Narrows `range` to the suffixes that go on with `symbol`, by the time of `finishNarrowing`. */
export function startNarrowing(range: Range, symbol: i32): void {
  const cached = findSlot(range, symbol);
  if (cached && cached.key === makeKey(range) && cached.symbol === symbol) {
    narrow(range, cached.low, cached.high);
    return;
  }
  for (let side = 0; side < 2; side++) {
    const search = searchAt(2 * searchedCount + side);
    search.text = range.segment.text + <usize>range.order * 3;
    search.suffixes = range.segment.suffixes;
    search.target = symbol + side;
    search.rank = range.low;
    search.open = range.high - range.low;
    unfinished[2 * searchedCount + side] = search;
  }
  searched[searchedCount++] = range;
}

export function finishNarrowing(symbol: i32): void {
  for (let count = 2 * searchedCount; count > 0; ) count = halveSearches(count);
  for (let i = 0; i < searchedCount; i++) {
    const range = searched[i];
    const low = searchAt(2 * i).rank;
    const high = searchAt(2 * i + 1).rank;
    const cached = findSlot(range, symbol);
    if (cached) {
      cached.key = makeKey(range);
      cached.symbol = symbol;
      cached.low = low;
      cached.high = high;
    }
    narrow(range, low, high);
  }
  searchedCount = 0;
}

/**
 * Takes one step of every unfinished search, and returns how many are left. Each loop makes one
 * independent load for each search and has no branches, so that the cache misses overlap.
 */
function halveSearches(count: i32): i32 {
  for (let i = 0; i < count; i++) {
    const search = unfinished[i];
    const middle = search.rank + (search.open >> 1);
    search.probe = search.text + <usize>readEntry(search.suffixes + <usize>middle * 3) * 3;
  }
  let left = 0;
  for (let i = 0; i < count; i++) {
    const search = unfinished[i];
    const half = search.open >> 1;
    const isBefore = (readEntry(search.probe) - search.target) >> 31;
    // The last suffix is compared too, and moves the rank by one if it comes before the target.
    search.rank += (half + <i32>(half === 0)) & isBefore;
    search.open -= half;
    unfinished[left] = search;
    left += <i32>(half > 0);
  }
  return left;
}

function narrow(range: Range, low: i32, high: i32): void {
  range.order++;
  range.low = low;
  range.high = high;
}

function searchAt(index: i32): Search {
  return changetype<Search>(searches + <usize>index * offsetof<Search>());
}

function makeKey(range: Range): i32 {
  return range.low | ((range.order + 1) << 24);
}

/** Returns null for a search that is not cached. */
function findSlot(range: Range, symbol: i32): CachedSearch | null {
  const segment = range.segment;
  if (!segment.cacheSlots || range.high - range.low < MIN_CACHED_RANGE) return null;
  const slot = hashInt(hashInt(makeKey(range)) + symbol) & (segment.cacheSlots - 1);
  return changetype<CachedSearch>(segment.cache + <usize>slot * offsetof<CachedSearch>());
}
