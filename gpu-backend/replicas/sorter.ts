/** Builds the suffix arrays of a backend's replicas, without holding up its steps. */
import { Heap } from "../../wasm/heap.ts";
import { Segment } from "../../wasm/segment.ts";
import { runToEnd } from "../../wasm/suffix-sort.ts";
import { Thread } from "../threads/rpc.ts";
import type { SortThread } from "./sort-thread.ts";

/**
 * Sorts `length` symbols, and passes the segment's bytes to `write` in order. `text` is read, and
 * `write` is called, a piece at a time. A piece has at most PIECE_BYTES on its way in, and on its
 * way out lasts only for that call.
 */
export type Sort = (
  text: Iterable<Uint8Array>,
  length: number,
  write: (piece: Uint8Array, at: number) => void,
) => Promise<void>;

/** Copying this much between threads takes a fraction of a millisecond. It holds whole entries. */
export const PIECE_BYTES = 3 * 2 ** 17;
/** A sort of up to this many symbols takes under a millisecond, and is not worth a thread. */
const SMALL_SORT = 2 ** 12;

/** Sorts on the calling thread. */
export function inlineSort(kernel: WebAssembly.Module): Sort {
  const heap = new Heap(kernel);
  return async (text, length, write) => {
    const segment = runToEnd(Segment.build(heap, text, length));
    try {
      write(segment.bytes, 0);
    } finally {
      segment.free();
    }
  };
}

/** Runs large sorts in a thread, which starts when the first is needed. They take turns. */
export class Sorter {
  readonly #kernel: WebAssembly.Module;
  readonly #sortInline: Sort;
  /** Pieces cross through this. A buffer for each would leave the allocator holding as much as the text. */
  readonly #shared = new Uint8Array(new SharedArrayBuffer(PIECE_BYTES));
  #thread: Thread<SortThread> | undefined;
  #lastTurn: Promise<unknown> = Promise.resolve();
  #isClosed = false;

  constructor(kernel: WebAssembly.Module) {
    this.#kernel = kernel;
    this.#sortInline = inlineSort(kernel);
  }

  readonly sort: Sort = (text, length, write) => {
    if (length <= SMALL_SORT) return this.#sortInline(text, length, write);
    const turn = this.#lastTurn.then(() => this.#sortInThread(text, length, write));
    // A thread that has failed may be dead, or hold half a text. The next sort starts another.
    this.#lastTurn = turn.catch(() => this.#endThread());
    return turn;
  };

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#endThread();
  }

  async #sortInThread(...[text, length, write]: Parameters<Sort>): Promise<void> {
    if (this.#isClosed) throw new Error("The sorter is closed.");
    const shared = this.#shared;
    this.#thread ??= new Thread("gpu-backend/replicas/sort-thread", {
      kernel: this.#kernel,
      shared,
    });
    const thread = this.#thread;
    await thread.call("begin", length);
    for (const piece of text) {
      shared.set(piece);
      await thread.call("add", piece.length);
    }
    const size = await thread.call("sort");
    for (let at = 0; at < size; at += PIECE_BYTES)
      write(shared.subarray(0, await thread.call("read", at)), at);
    await thread.call("release");
  }

  async #endThread(): Promise<void> {
    const thread = this.#thread;
    this.#thread = undefined;
    await thread?.close();
  }
}
