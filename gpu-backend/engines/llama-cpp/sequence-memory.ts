/** Hands out llama.cpp's sequence ids, and copies and rolls back what they hold on any kind of memory. */
import type { Context } from "./ffi/context.ts";
import { countIds, type Layout, sharesWindows } from "./layout.ts";
import { hasState } from "./strategy.ts";

export interface Cache {
  id: number;
  length: number;
  /** Its recurrent state was rolled back, which takes effect only in its next pass. */
  isRolledBack?: boolean;
  /** The positions at which its window's cells may belong to another cache too. */
  sharedWindow?: { start: number; end: number };
}

export class SequenceMemory {
  readonly #context: Context;
  readonly #layout: Layout;
  readonly #isTaken: boolean[];
  /** The window of a one-token sequence. Restoring it is the only way to clear an id's window alone. */
  readonly #blankWindow: Buffer | undefined;

  constructor(context: Context, layout: Layout) {
    this.#context = context;
    this.#layout = layout;
    this.#isTaken = new Array(countIds(layout)).fill(false);
    if (!sharesWindows(layout)) return;
    context.decode([{ token: 0, position: 0, ids: [0], wantsLogits: false }]);
    this.#blankWindow = context.saveState(0, "local");
    context.truncate(0, 0);
  }

  /** Takes the lowest free id, because some memories batch only consecutive ids. */
  allocate(): number {
    const id = this.#isTaken.indexOf(false);
    if (id < 0) throw new Error("llama.cpp has no sequence id left.");
    this.#isTaken[id] = true;
    return id;
  }

  free(id: number): void {
    this.#context.truncate(id, 0);
    this.#isTaken[id] = false;
  }

  /** Returns a new cache with the first `length` tokens of `source`. */
  copy(source: Cache, length: number): Cache {
    this.trimWindow(source, 0);
    const target: Cache = { id: this.allocate(), length };
    try {
      if (length > 0) this.#fill(source, target);
      return target;
    } catch (error) {
      this.free(target.id);
      throw error;
    }
  }

  /** Removes the rows after `cache.length`. Returns false if its state cannot roll back. */
  rollBack(cache: Cache): boolean {
    cache.isRolledBack = hasState(this.#layout.facts);
    return this.#context.truncate(cache.id, cache.length);
  }

  /**
   * llama.cpp reuses a cell that has left the window only if it has one id. So once `slack` shared
   * cells have left a cache's window, this takes the cache's id off them.
   */
  trimWindow(cache: Cache, slack = this.#layout.facts.window / 4): void {
    const shared = cache.sharedWindow;
    const start = cache.length - this.#layout.facts.window;
    if (!shared || start - shared.start <= slack) return;
    const spare = this.allocate();
    try {
      this.#context.share(cache.id, spare, start);
      this.#replaceWindow(spare, cache.id, start);
    } finally {
      this.free(spare);
    }
    cache.sharedWindow = start < shared.end ? { start, end: shared.end } : undefined;
  }

  #fill(source: Cache, target: Cache): void {
    const context = this.#context;
    const { facts, strategy } = this.#layout;
    if (strategy.pools !== "unified") {
      // seq_cp would copy the whole pool, and only at the next pass, when the source may be gone.
      context.restoreState(target.id, "whole", context.saveState(source.id, "whole"));
      if (target.length < source.length) context.truncate(target.id, target.length);
      return;
    }

    context.share(source.id, target.id, 0, target.length);
    if (this.#blankWindow) {
      const start = Math.max(0, target.length - facts.window);
      if (start > 0) this.#replaceWindow(source.id, target.id, start);
      source.sharedWindow = target.sharedWindow = { start, end: target.length };
    } else if (source.isRolledBack || facts.window > 0) {
      // seq_cp loses a pending rollback, and pins the cells that have left a window.
      context.restoreState(target.id, "local", context.saveState(source.id, "local"));
    }
  }

  /** Leaves `target` with no window cells but those of `source` from `start` on. No data is copied. */
  #replaceWindow(source: number, target: number, start: number): void {
    this.#context.restoreState(target, "local", this.#blankWindow!);
    this.#context.share(source, target, start);
  }
}
