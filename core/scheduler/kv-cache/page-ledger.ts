import { PAGE_TOKENS } from "../model.ts";

/** A full page of the engine's KV cache. */
interface Page {
  references: number;
  /** How many of those references come from live caches. */
  liveReferences: number;
}

/** One cache's full pages, in order. */
export interface PageTable {
  readonly pages: Page[];
  isLive: boolean;
}

/**
 * Counts the references to each full page, so that a page is charged once however many caches hold
 * it. Pages are shared only by a fork. Equal tokens that two caches computed apart are two copies in
 * the engine, and so are two pages here.
 */
export class PageLedger {
  #pages = 0;
  #livePages = 0;

  /** The tokens in all full pages. */
  get tokens(): number {
    return PAGE_TOKENS * this.#pages;
  }

  /** The tokens in the full pages that a live cache holds. */
  get liveTokens(): number {
    return PAGE_TOKENS * this.#livePages;
  }

  /** A live table that shares the full pages among the first `length` tokens of `source`. */
  fork(source: PageTable | undefined, length: number): PageTable {
    const pages = source?.pages.slice(0, Math.floor(length / PAGE_TOKENS)) ?? [];
    for (const page of pages) this.#refer(page);
    return { pages, isLive: true };
  }

  /** Adds the pages that a live cache has filled, now that it holds `length` tokens. */
  grow({ pages }: PageTable, length: number): void {
    while (PAGE_TOKENS * (pages.length + 1) <= length) {
      const page = { references: 0, liveReferences: 0 };
      this.#refer(page);
      pages.push(page);
    }
  }

  retire(table: PageTable): void {
    if (!table.isLive) return;
    table.isLive = false;
    for (const page of table.pages) if (--page.liveReferences === 0) this.#livePages--;
  }

  release(table: PageTable): void {
    this.retire(table);
    for (const page of table.pages) if (--page.references === 0) this.#pages--;
  }

  #refer(page: Page): void {
    if (page.references++ === 0) this.#pages++;
    if (page.liveReferences++ === 0) this.#livePages++;
  }
}

/** How many of a table's first `length` tokens are in full pages that some live cache holds. */
export function countLiveTokens({ pages }: PageTable, length: number): number {
  const most = Math.floor(length / PAGE_TOKENS);
  let count = 0;
  while (count < most && pages[count]!.liveReferences > 0) count++;
  return PAGE_TOKENS * count;
}
