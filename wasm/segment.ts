/**
 * A segment is one immutable suffix array with its text. Its bytes are a stored format: `length`
 * symbols, then `length` suffix positions, each 24 bits, little-endian. A symbol is a token plus
 * one; a zero stands before, between and after documents.
 */
import type { Heap } from "./heap.ts";
import { inSlices, type Sliced, sortSuffixes } from "./suffix-sort.ts";

export const SEGMENT_VERSION = 1;
export const ENTRY_BYTES = 3;
export const SYMBOL_BYTES = 2 * ENTRY_BYTES;
/** The size of `CachedSearch` in the kernel. */
const CACHE_SLOT_BYTES = 16;
/** So a cache of searches takes at most a quarter of a byte for each symbol. */
const SYMBOLS_PER_CACHE_SLOT = 64;

/** A segment in WASM memory, which its holder must free. */
export class Segment {
  readonly address: number;
  readonly length: number;
  /** How many searches its cache holds. The cache follows the segment, and is not stored. */
  readonly cacheSlots: number;
  readonly #heap: Heap;

  /** Room for a segment whose bytes will be written in. Entries are read as words: hence the 1. */
  static allocate(heap: Heap, length: number): Segment {
    return new Segment(heap, heap.allocate(length * SYMBOL_BYTES + 1), length);
  }

  /** As `allocate`, with a cache of searches, which speeds up drafts from a large segment. */
  static allocateWithCache(heap: Heap, length: number): Segment {
    const slots = 2 ** Math.floor(Math.log2(Math.max(1, length / SYMBOLS_PER_CACHE_SLOT)));
    const address = heap.allocate(length * SYMBOL_BYTES + (slots + 1) * CACHE_SLOT_BYTES);
    const segment = new Segment(heap, address, length, slots);
    heap.bytes(segment.cacheAddress, slots * CACHE_SLOT_BYTES).fill(0);
    return segment;
  }

  /** Sorts `length` symbols, which `text` gives as stored, in pieces of whole entries. */
  static *build(heap: Heap, text: Iterable<Uint8Array>, length: number): Sliced<Segment> {
    const address = heap.allocate(length * 8);
    let built: Segment | undefined;
    try {
      let [filled, highest] = [0, 0];
      for (const piece of text) {
        const count = piece.length / ENTRY_BYTES;
        highest = Math.max(highest, widen(piece, heap.ints(address + 4 * filled, count)));
        filled += count;
        if (filled < length) yield;
      }
      if (filled !== length) throw new Error(`A segment has ${filled} of its ${length} symbols.`);
      yield* sortSuffixes(heap, address, address + 4 * length, length, highest + 1);
      yield* inSlices(heap.kernel.narrow, address, 2 * length);
      built = new Segment(heap, address, length);
      return built;
    } finally {
      if (!built) heap.kernel.free(address);
    }
  }

  private constructor(heap: Heap, address: number, length: number, cacheSlots = 0) {
    this.#heap = heap;
    this.address = address;
    this.length = length;
    this.cacheSlots = cacheSlots;
  }

  get cacheAddress(): number {
    const end = this.address + this.length * SYMBOL_BYTES;
    return Math.ceil(end / CACHE_SLOT_BYTES) * CACHE_SLOT_BYTES;
  }

  /** A view, which lasts until the heap's next allocation. */
  get bytes(): Uint8Array {
    return this.#heap.bytes(this.address, this.length * SYMBOL_BYTES);
  }

  free(): void {
    this.#heap.kernel.free(this.address);
  }
}

export function buildSegment(heap: Heap, documents: readonly ArrayLike<number>[]): Sliced<Segment> {
  const length = documents.reduce((sum, document) => sum + document.length + 1, 1);
  const text = new Uint8Array(length * ENTRY_BYTES);
  let at = ENTRY_BYTES;
  for (const document of documents) at = writeDocument(document, text, at);
  return Segment.build(heap, [text], length);
}

/** Writes a document's symbols into zeroed `text`. Returns the offset after its separator. */
export function writeDocument(document: ArrayLike<number>, text: Uint8Array, at: number): number {
  for (let i = 0; i < document.length; i++, at += ENTRY_BYTES) {
    const symbol = document[i]! + 1;
    text[at] = symbol;
    text[at + 1] = symbol >> 8;
    text[at + 2] = symbol >> 16;
  }
  return at + ENTRY_BYTES;
}

/** Reads 24-bit entries into words, and returns the largest. */
export function widen(entries: Uint8Array, words: Int32Array): number {
  let highest = 0;
  for (let i = 0, at = 0; i < words.length; i++, at += ENTRY_BYTES) {
    const word = entries[at]! | (entries[at + 1]! << 8) | (entries[at + 2]! << 16);
    words[i] = word;
    if (word > highest) highest = word;
  }
  return highest;
}
