/** A sequence's own text (prediction, prompt and output), with hash chains for n-gram lookup. */
import { Span } from "../span";
import { HINTS, MAX_NODES, MAX_TEXT_ORDER, SEPARATOR } from "./limits";
import { hashInt } from "./math";

/** Only the latest occurrences are visited, which bounds the work on repetitive text. */
const CHAIN_LIMIT = 40;
export const FREQUENT = 24;
const SHORT = 3;
const LONG = 8;
/** The words of memory for each position: symbol, count, three links, four heads, and hints. */
const WORDS = 9 + HINTS;

/** Earlier occurrences of a context's suffix: the position after each, and its length. */
@unmanaged
export class Matches {
  count: i32;
  places: Span<i32> = Span.allocate<i32>(3 * CHAIN_LIMIT);
  lengths: Span<i32> = Span.allocate<i32>(3 * CHAIN_LIMIT);
}

@unmanaged
export class Text {
  /** While a draft is built, the path to the current node is written past `length`. */
  symbols: Span<i32> = changetype<Span<i32>>(0);
  length: i32;
  /** The target's top symbols at each position, each packed as `symbol << 8 | probability`. */
  hints: Span<i32> = changetype<Span<i32>>(0);
  /** The latest positions of the commonest symbols. */
  frequent: Span<i32> = Span.allocate<i32>(FREQUENT);
  private capacity: i32;
  /** For each position: how often its symbol has occurred up to there. */
  private counts: Span<i32> = changetype<Span<i32>>(0);
  /** For n-grams of 1, SHORT and LONG symbols: the previous position on the same hash chain. */
  private links: Span<i32> = changetype<Span<i32>>(0);
  /** The latest position for each symbol (two slots a position), SHORT hash and LONG hash. */
  private heads: Span<i32> = changetype<Span<i32>>(0);

  /** Makes room for `more` symbols. This is the only call that allocates. */
  reserve(more: i32): void {
    const needed = max(this.length, MAX_TEXT_ORDER) + more + MAX_NODES + 1;
    if (needed <= this.capacity) return;
    const capacity = 1 << (32 - clz(needed - 1));
    const block = Span.allocate<i32>(capacity * WORDS);
    const symbols = this.symbols;
    const length = this.length;
    block.from(9 * capacity).copy(this.hints, length * HINTS);

    this.capacity = capacity;
    this.symbols = block;
    this.counts = block.from(capacity);
    this.links = block.from(2 * capacity);
    this.heads = block.from(5 * capacity);
    this.hints = block.from(9 * capacity);
    // The text starts with separators, so that looking back never reads outside the block.
    this.length = MAX_TEXT_ORDER;
    this.frequent.clear(FREQUENT);
    for (let i = MAX_TEXT_ORDER; i < length; i++) this.push(symbols[i]);
    symbols.free();
  }

  push(symbol: i32): void {
    const at = this.length++;
    this.symbols[at] = symbol;
    if (symbol === SEPARATOR) return;
    this.counts[at] = this.counts[this.link(0, this.findSlot(symbol), at)] + 1;
    this.link(1, this.gramSlot(1, at, SHORT), at);
    this.link(2, this.gramSlot(2, at, LONG), at);
    this.noteFrequency(at);
  }

  /** Returns the position of a symbol's last occurrence, or 0 if there is none. */
  latest(symbol: i32): i32 {
    return this.heads[this.findSlot(symbol)];
  }

  countUpTo(position: i32): i32 {
    return this.counts[position];
  }

  /** Finds the matches of the context that ends before `end`. */
  match(end: i32, into: Matches): void {
    into.count = 0;
    this.walk(2, this.gramSlot(2, end - 1, LONG), end, LONG, MAX_TEXT_ORDER, into);
    this.walk(1, this.gramSlot(1, end - 1, SHORT), end, SHORT, LONG - 1, into);
    this.walk(0, this.findSlot(this.symbols[end - 1]), end, 1, SHORT - 1, into);
  }

  private walk(chain: i32, slot: i32, end: i32, shortest: i32, longest: i32, into: Matches): void {
    const symbols = this.symbols;
    const links = this.links.from(chain * this.capacity);
    let at = this.heads[slot];
    for (let visits = 0; at && visits < CHAIN_LIMIT; visits++, at = links[at]) {
      if (at + 1 >= end) continue;
      let length = 0;
      while (length <= longest && length < MAX_TEXT_ORDER) {
        const symbol = symbols[at - length];
        if (symbol === SEPARATOR || symbol !== symbols[end - 1 - length]) break;
        length++;
      }
      if (length < shortest || length > longest) continue;
      into.places[into.count] = at + 1;
      into.lengths[into.count++] = length;
    }
  }

  private noteFrequency(at: i32): void {
    const frequent = this.frequent;
    let slot = 0;
    for (let i = 0; i < FREQUENT; i++) {
      if (this.symbols[frequent[i]] === this.symbols[at]) {
        slot = i;
        break;
      }
      if (this.counts[frequent[i]] < this.counts[frequent[slot]]) slot = i;
    }
    if (this.counts[at] >= this.counts[frequent[slot]]) frequent[slot] = at;
  }

  private link(chain: i32, slot: i32, at: i32): i32 {
    const previous = this.heads[slot];
    this.links[chain * this.capacity + at] = previous;
    this.heads[slot] = at;
    return previous;
  }

  private findSlot(symbol: i32): i32 {
    const mask = 2 * this.capacity - 1;
    let slot = hashInt(symbol) & mask;
    while (this.heads[slot] && this.symbols[this.heads[slot]] !== symbol) slot = (slot + 1) & mask;
    return slot;
  }

  private gramSlot(chain: i32, last: i32, size: i32): i32 {
    let hash = 0;
    for (let i = 0; i < size; i++) hash = hash * 0x01000193 + this.symbols[last - i];
    return (chain + 1) * this.capacity + (hashInt(hash) & (this.capacity - 1));
  }
}
