/**
 * Which pages of the KV cache each sequence holds. Full pages are shared and reference-counted. A
 * partly filled page has one owner, which appends to it.
 */
import { PANEL } from "./bindings.ts";

export interface BlockTable {
  readonly pages: readonly number[];
  readonly length: number;
}

/** A slot is page × PANEL + the place in that page. */
export interface SlotCopy {
  from: Int32Array;
  to: Int32Array;
}

const EMPTY: BlockTable = { pages: [], length: 0 };

export class PagedCache {
  readonly #tables = new Map<number, { pages: number[]; length: number }>();
  readonly #holders: number[] = [];
  /** Freed pages are used again before fresh ones, so that untouched memory stays untouched. */
  readonly #freed: number[] = [];
  readonly #maxPages: number;
  #freeTokens: number;

  constructor(maxTokens: number, maxPages: number) {
    this.#freeTokens = maxTokens;
    this.#maxPages = maxPages;
  }

  table(cache: number): BlockTable {
    return this.#tables.get(cache) ?? EMPTY;
  }

  /** Adds `count` slots to the end of a cache and returns them, or throws and changes nothing. */
  extend(cache: number, count: number): Int32Array {
    const table = this.#tables.get(cache) ?? { pages: [], length: 0 };
    const newPages = Math.ceil((table.length + count) / PANEL) - table.pages.length;
    const freePages = this.#maxPages - this.#holders.length + this.#freed.length;
    if (count > this.#freeTokens || newPages > freePages) throw new Error("The KV cache is full.");

    for (let i = 0; i < newPages; i++) {
      const page = this.#freed.pop() ?? this.#holders.length;
      this.#holders[page] = 1;
      table.pages.push(page);
    }
    this.#tables.set(cache, table);
    this.#freeTokens -= count;
    table.length += count;
    return slotsIn(table, table.length - count, count);
  }

  /**
   * Makes `target` hold the first `length` tokens of `source`. Full pages are shared, and the rest
   * must be copied as the result says, before any other change.
   */
  fork(source: number, target: number, length: number): SlotCopy {
    const table = this.table(source);
    if (!Number.isInteger(length) || length < 0 || length > table.length)
      throw new RangeError(`A cache of ${table.length} tokens has no prefix of ${length}.`);
    const rest = length % PANEL;
    const from = slotsIn(table, length - rest, rest);
    const pages = table.pages.slice(0, (length - rest) / PANEL);
    for (const page of pages) this.#holders[page]!++;
    // If this frees the page to copy from, its contents stay until another cache writes to it.
    this.release(target);
    this.#tables.set(target, { pages, length: length - rest });
    return { from, to: this.extend(target, rest) };
  }

  release(cache: number): void {
    const { pages, length } = this.table(cache);
    // Last page first, so that the next cache gets them back in ascending order.
    for (let index = pages.length - 1; index >= 0; index--) {
      if (--this.#holders[pages[index]!]! > 0) continue;
      this.#freed.push(pages[index]!);
      this.#freeTokens += Math.min(PANEL, length - index * PANEL);
    }
    this.#tables.delete(cache);
  }
}

function slotsIn({ pages }: BlockTable, first: number, count: number): Int32Array {
  const slots = new Int32Array(count);
  for (let i = 0; i < count; i++)
    slots[i] = pages[Math.floor((first + i) / PANEL)]! * PANEL + ((first + i) % PANEL);
  return slots;
}
