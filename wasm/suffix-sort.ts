/** Runs the passes of SA-IS in order. It yields between slices of about a millisecond. */
import type { Heap, Kernel } from "./heap.ts";

export type Sliced<T = void> = Generator<void, T>;

const SLICE = 65_536;
/** The fields of `Sort` in the kernel, in words. */
const [SORT_WORDS, VALLEYS, NAMES] = [9, 7, 8];

export function* inSlices(pass: Kernel["classify"], subject: number, length: number): Sliced {
  for (let from = 0; from < length; from += SLICE) {
    pass(subject, from, Math.min(from + SLICE, length));
    if (length > SLICE / 8) yield;
  }
}

/** Fills `suffixes` with the suffix array of `text`. Both hold `length` 32-bit words. */
export function* sortSuffixes(
  heap: Heap,
  text: number,
  suffixes: number,
  length: number,
  alphabet: number,
): Sliced {
  const { kernel } = heap;
  const sort = heap.allocate(4 * (SORT_WORDS + 2 * alphabet) + length);
  const counts = sort + 4 * SORT_WORDS;
  const [edges, small] = [counts + 4 * alphabet, counts + 8 * alphabet];
  heap.ints(sort, SORT_WORDS + alphabet).fill(0);
  heap.ints(sort, SORT_WORDS).set([text, suffixes, length, small, counts, edges, alphabet]);
  const field = (index: number): number => heap.ints(sort, SORT_WORDS)[index]!;

  function* induce(): Sliced {
    kernel.findBuckets(sort, false);
    yield* inSlices(kernel.induceLarge, sort, length);
    kernel.findBuckets(sort, true);
    yield* inSlices(kernel.induceSmall, sort, length);
  }

  try {
    yield* inSlices(kernel.classify, sort, length);
    kernel.clearFrom(sort, 0);
    kernel.findBuckets(sort, true);
    yield* inSlices(kernel.placeValleys, sort, length);
    yield* induce();

    yield* inSlices(kernel.collectValleys, sort, length);
    const valleys = field(VALLEYS);
    kernel.clearFrom(sort, valleys);
    yield* inSlices(kernel.nameValleys, sort, valleys);
    kernel.packNames(sort);
    const names = field(NAMES);
    if (names === valleys) yield* inSlices(kernel.invertNames, sort, valleys);
    else yield* sortSuffixes(heap, suffixes + 4 * (length - valleys), suffixes, valleys, names);

    yield* inSlices(kernel.listValleys, sort, length);
    yield* inSlices(kernel.locateValleys, sort, valleys);
    kernel.clearFrom(sort, valleys);
    kernel.findBuckets(sort, true);
    yield* inSlices(kernel.placeSortedValleys, sort, valleys);
    yield* induce();
  } finally {
    kernel.free(sort);
  }
}

/** Runs sliced work to its end without pausing. */
export function runToEnd<T>(work: Sliced<T>): T {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}
