/** The WASM memory that all objects of one isolate share, as they share its 128 MB. */
import { sleep, systemClock } from "../core/clock.ts";
import { Shelf } from "../core/edge/shelf.ts";
import kernel from "../dist/drafter.wasm";
import { Heap } from "../wasm/heap.ts";
import type { Sliced } from "../wasm/suffix-sort.ts";

export const heap = new Heap(kernel, 60 * 2 ** 20);
/** The part of it for segments. The rest is for sequences and sorts. */
export const shelf = new Shelf(32 * 2 ** 20);

/** Beside a draft model, Dispatchers hold less of each datastore: its newest segments. */
export function makeRoomForModel(): void {
  shelf.budgetBytes = 12 * 2 ** 20;
}

/** A sort of up to this many symbols is quick and small, and need not queue. */
const SMALL_SORT = 2 ** 15;
const POLL_MS = 10;
/** A sort that has not moved for this long belongs to an object that was shut down. */
const ABANDONED_MS = 10_000;

let large: { work: Sliced<unknown>; movedAt: number } | undefined;

/**
 * Runs a sort between other events, so that no draft waits for it. Large sorts take turns. They poll
 * for theirs, because a promise made by another object never settles if that object dies.
 */
export async function runSort<T>(work: Sliced<T>, symbols: number): Promise<T> {
  const turn = { work, movedAt: Date.now() };
  if (symbols > SMALL_SORT) {
    while (large && Date.now() - large.movedAt < ABANDONED_MS) await sleep(systemClock, POLL_MS);
    large?.work.return(undefined);
    large = turn;
  }
  try {
    for (;;) {
      turn.movedAt = Date.now();
      const step = work.next();
      if (step.done && step.value === undefined) throw new Error("The sort was abandoned.");
      if (step.done) return step.value;
      await sleep(systemClock, 0);
    }
  } finally {
    if (large === turn) large = undefined;
  }
}
