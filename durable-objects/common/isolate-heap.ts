/** The WASM memories that all objects of one isolate share, within `core/dispatch/memory-budget.ts`. */

import { ReplicaCache } from "../../core/datastore/replica-cache.ts";
import { drafterBudget, SORT_BYTES } from "../../core/dispatch/memory-budget.ts";
import { sleep, systemClock } from "../../core/util/clock.ts";
import kernel from "../../dist/drafter.wasm";
import { Heap } from "../../wasm/heap.ts";
import type { Sliced } from "../../wasm/suffix-sort.ts";

/** For Dispatchers' copies of datastores, and their sequences. */
export const heap = new Heap(kernel, drafterBudget(0).heapBytes);
export const replicaCache = new ReplicaCache(drafterBudget(0).segmentBytes);
let modelBytes = 0;

/**
 * Sets the draft model's share, and gives the drafter what is left. WASM memory cannot shrink, so
 * the drafter's is replaced. Copies are loaded again as they are next used.
 */
export function reserveForModel(bytes: number): void {
  const { heapBytes, segmentBytes } = drafterBudget(bytes);
  const isSame = heapBytes === drafterBudget(modelBytes).heapBytes;
  modelBytes = bytes;
  if (isSame) return;
  replicaCache.unloadAll();
  replicaCache.budgetBytes = segmentBytes;
  heap.reset(heapBytes);
}

/** A sort of up to this many symbols does not pause, and so need not queue. */
const SMALL_SORT = 2 ** 13;
/** What a sort of ordinary text takes for each symbol. */
const SORT_BYTES_PER_SYMBOL = 12;
const POLL_MS = 10;
/** A sort that has not moved for this long belongs to an object that was shut down. */
const ABANDONED_MS = 10_000;
/** Large sorts come in runs, so their memory is kept this long after one. */
const LINGER_MS = 1000;

/** Sorts have memory of their own, so that no drafting can make a write fail. */
const smallSorts = new Heap(kernel, SORT_BYTES.small);
let largeSorts: Heap | undefined;
let large: { movedAt: number } | undefined;

/** The WASM memory of the drafter and of sorts. */
export function kernelBytes(): number {
  return heap.size + smallSorts.size + (largeSorts?.size ?? 0);
}

/** How much of the isolate's budget is taken. */
export function takenBytes(): number {
  return modelBytes + kernelBytes();
}

/**
 * Runs a sort between other events, so that no draft waits for it. Large sorts take turns. They poll
 * for theirs, because a promise made by another object never settles if that object dies.
 */
export async function runSort<T>(start: (heap: Heap) => Sliced<T>, symbols: number): Promise<T> {
  const turn = { movedAt: 0 };
  const isLarge = symbols > SMALL_SORT;
  if (isLarge) {
    while (large && Date.now() - large.movedAt < ABANDONED_MS) await sleep(systemClock, POLL_MS);
    if (large) largeSorts = undefined;
    large = turn;
  }
  try {
    const work = start(isLarge ? heapForLargeSort(symbols) : smallSorts);
    for (;;) {
      turn.movedAt = Date.now();
      const step = work.next();
      if (step.done) return step.value;
      await sleep(systemClock, 0);
    }
  } finally {
    if (large === turn) endLargeSort();
  }
}

/** The allocator doubles its memory as it runs out, so a sort's whole need is claimed in one go. */
function heapForLargeSort(symbols: number): Heap {
  const bytes = SORT_BYTES_PER_SYMBOL * symbols;
  if (!largeSorts || largeSorts.size < bytes) {
    largeSorts = new Heap(kernel, SORT_BYTES.large);
    largeSorts.kernel.free(largeSorts.allocate(bytes));
  }
  return largeSorts;
}

function endLargeSort(): void {
  large = undefined;
  systemClock.after(LINGER_MS, () => {
    if (!large) largeSorts = undefined;
  });
}
