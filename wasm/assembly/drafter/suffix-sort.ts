/**
 * The passes of SA-IS (Nong, Zhang and Chan), which sorts suffixes in linear time. Each pass takes
 * a range of its work, so that the host can pause between slices. `wasm/suffix-sort.ts` calls them
 * in order.
 *
 * A suffix is "small" (the paper's S-type) if it sorts before the next one, and otherwise "large"
 * (L-type). It is a "valley" (LMS) if it is small and the one before it is large. A virtual
 * sentinel, smaller than every symbol, ends the text.
 */
import { Span } from "../span";

const EMPTY = -1;

/** One level of the recursion. The host owns the memory. */
@unmanaged
class Sort {
  text!: Span<i32>;
  suffixes!: Span<i32>;
  length: i32;
  small!: Span<u8>;
  /** For each symbol: its count, and the next free position in its bucket. */
  counts!: Span<i32>;
  edges!: Span<i32>;
  alphabet: i32;
  valleys: i32;
  names: i32;

  @inline
  isValley(at: i32): bool {
    return at > 0 && this.small[at] > this.small[at - 1];
  }
}

export function classify(sort: Sort, from: i32, to: i32): void {
  const text = sort.text;
  for (let at = sort.length - 1 - from; at >= sort.length - to; at--) {
    const isLast = at === sort.length - 1;
    const tied = !isLast && text[at] === text[at + 1];
    sort.small[at] = tied ? sort.small[at + 1] : <u8>(!isLast && text[at] < text[at + 1]);
    sort.counts[text[at]] += 1;
  }
}

export function findBuckets(sort: Sort, ends: bool): void {
  for (let symbol = 0, sum = 0; symbol < sort.alphabet; symbol++) {
    sum += sort.counts[symbol];
    sort.edges[symbol] = ends ? sum : sum - sort.counts[symbol];
  }
}

export function clearFrom(sort: Sort, start: i32): void {
  memory.fill(sort.suffixes.getAddress(start), 0xff, (<usize>(sort.length - start)) << 2);
}

export function placeValleys(sort: Sort, from: i32, to: i32): void {
  for (let at = from; at < to; at++) if (sort.isValley(at)) putAtEnd(sort, at);
}

export function induceLarge(sort: Sort, from: i32, to: i32): void {
  if (from === 0) putAtStart(sort, sort.length - 1);
  for (let rank = from; rank < to; rank++) {
    const before = sort.suffixes[rank] - 1;
    if (before >= 0 && !sort.small[before]) putAtStart(sort, before);
  }
}

export function induceSmall(sort: Sort, from: i32, to: i32): void {
  for (let rank = sort.length - 1 - from; rank >= sort.length - to; rank--) {
    const before = sort.suffixes[rank] - 1;
    if (before >= 0 && sort.small[before]) putAtEnd(sort, before);
  }
}

/** Moves the valleys, now sorted by their text up to the next valley, to the front. */
export function collectValleys(sort: Sort, from: i32, to: i32): void {
  for (let rank = from; rank < to; rank++) {
    if (sort.isValley(sort.suffixes[rank])) sort.suffixes[sort.valleys++] = sort.suffixes[rank];
  }
}

/**
 * Gives equal LMS substrings equal names. Valleys are at least two apart, so their halved positions
 * are distinct.
 */
export function nameValleys(sort: Sort, from: i32, to: i32): void {
  for (let rank = from; rank < to; rank++) {
    const at = sort.suffixes[rank];
    if (rank === 0 || !sameStretch(sort, sort.suffixes[rank - 1], at)) sort.names++;
    sort.suffixes[sort.valleys + (at >> 1)] = sort.names - 1;
  }
}

/** Packs the names at the end of the array, where they are the next level's text. */
export function packNames(sort: Sort): void {
  for (let from = sort.length - 1, to = from; from >= sort.valleys; from--) {
    if (sort.suffixes[from] !== EMPTY) sort.suffixes[to--] = sort.suffixes[from];
  }
}

/** Builds the next level's suffix array directly, for when all names are distinct. */
export function invertNames(sort: Sort, from: i32, to: i32): void {
  const names = sort.suffixes.from(sort.length - sort.valleys);
  for (let i = from; i < to; i++) sort.suffixes[names[i]] = i;
}

/** Overwrites the names with the valleys' positions. */
export function listValleys(sort: Sort, from: i32, to: i32): void {
  if (from === 0) sort.names = 0;
  const positions = sort.suffixes.from(sort.length - sort.valleys);
  for (let at = from; at < to; at++) if (sort.isValley(at)) positions[sort.names++] = at;
}

export function locateValleys(sort: Sort, from: i32, to: i32): void {
  const positions = sort.suffixes.from(sort.length - sort.valleys);
  for (let rank = from; rank < to; rank++) sort.suffixes[rank] = positions[sort.suffixes[rank]];
}

export function placeSortedValleys(sort: Sort, from: i32, to: i32): void {
  for (let rank = sort.valleys - 1 - from; rank >= sort.valleys - to; rank--) {
    const at = sort.suffixes[rank];
    sort.suffixes[rank] = EMPTY;
    putAtEnd(sort, at);
  }
}

/** Rewrites 32-bit words as 24-bit entries, in place. */
export function narrow(words: Span<i32>, from: i32, to: i32): void {
  for (let i = from; i < to; i++) {
    const word = words[i];
    store<u16>(words.getAddress(0) + <usize>i * 3, word);
    store<u8>(words.getAddress(0) + <usize>i * 3, word >> 16, 2);
  }
}

function putAtStart(sort: Sort, at: i32): void {
  const rank = sort.edges[sort.text[at]];
  sort.edges[sort.text[at]] = rank + 1;
  sort.suffixes[rank] = at;
}

function putAtEnd(sort: Sort, at: i32): void {
  const rank = sort.edges[sort.text[at]] - 1;
  sort.edges[sort.text[at]] = rank;
  sort.suffixes[rank] = at;
}

function sameStretch(sort: Sort, a: i32, b: i32): bool {
  for (let i = 0; max(a, b) + i < sort.length; i++) {
    if (sort.text[a + i] !== sort.text[b + i] || sort.small[a + i] !== sort.small[b + i]) break;
    if (i > 0 && sort.isValley(a + i)) return true;
  }
  return false;
}
