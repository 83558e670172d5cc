/**
 * Counts what followed a context in each source (the sequence's own text, the datastore and the
 * target's top tokens), and adds the counts to the candidate table.
 */
import { Span } from "../span";
import {
  add,
  alignments,
  candidateCount,
  candidateFor,
  distinct,
  getCounts,
  occurrences,
  symbols,
  totals,
} from "./candidate-table";
import { Context } from "./context";
import { HINTS } from "./limits";
import { Ranges } from "./store";
import { FREQUENT, Matches, Text } from "./text";

// A level is one source at one n-gram order. Levels are numbered from the most reliable to the
// least. A gapped level ignores the context's last symbol, so it still matches after a name or a
// number that has not been seen before.
const TEXT_ORDERS: StaticArray<i32> = [1, 2, 3, 4, 6, 8, 12, 16, 32];
const TEXT_LEVELS: StaticArray<i32> = [17, 13, 11, 9, 7, 5, 3, 1, 0];
const STORE_ORDERS: StaticArray<i32> = [1, 2, 3, 4, 6, 8, 12, 16];
const STORE_LEVELS: StaticArray<i32> = [19, 14, 12, 10, 8, 6, 4, 2];
export const TEXT_GAPPED_LONG = 15;
export const STORE_GAPPED_LONG = 16;
export const HINTED = 18;
export const STORE_GAPPED = 20;
export const TEXT_GAPPED = 21;
export const NEAR_CURSOR = 22;
export const ANYWHERE_IN_TEXT = 23;

const SAMPLES = 80;
const ENOUGH_OCCURRENCES: f32 = 80;
const GAPPED_SAMPLES = 24;
const RECENT_SYMBOLS = 32;

const matches = new Matches();
const samples = Span.allocate<i32>(SAMPLES);

export let longestInText = 0;

export function isStoreLevel(level: i32): bool {
  return STORE_LEVELS.includes(level);
}

/** Fills the candidate table for `context`. `parent` is that context without its last symbol. */
export function gather(text: Text, context: Context, parent: Context): void {
  gatherFromText(text, context);
  gatherGappedFromText(text, context.end);
  gatherNearCursor(text, context);
  for (let back = 1; back <= RECENT_SYMBOLS; back++) candidateFor(text.symbols[context.end - back]);
  for (let i = 0; i < FREQUENT; i++) candidateFor(text.symbols[text.frequent[i]]);
  gatherFromStore(context.ranges, parent.ranges);

  for (let candidate = 1; candidate < candidateCount; candidate++) countInText(text, candidate);
  totals[ANYWHERE_IN_TEXT] = occurrences[ANYWHERE_IN_TEXT] = <f32>text.length;
  distinct[ANYWHERE_IN_TEXT] = <f32>text.length / 2;
}

/** Sets a candidate's unigram count in the sequence's own text. */
export function countInText(text: Text, candidate: i32): void {
  getCounts(candidate)[ANYWHERE_IN_TEXT] = <f32>text.countUpTo(text.latest(symbols[candidate]));
}

function gatherFromText(text: Text, context: Context): void {
  text.match(context.end, matches);
  context.realign(matches);
  longestInText = 0;
  for (let i = 0; i < matches.count; i++) {
    const place = matches.places[i];
    const length = matches.lengths[i];
    const candidate = candidateFor(text.symbols[place]);
    for (let k = 0; k < TEXT_ORDERS.length && unchecked(TEXT_ORDERS[k]) <= length; k++) {
      add(unchecked(TEXT_LEVELS[k]), candidate, 1);
    }
    alignments[candidate] = max(alignments[candidate], 4 + context.alignment(place, length));
    longestInText = max(longestInText, length);
    gatherHints(text.hints.from(place * HINTS), <f32>min(length, 4));
  }
}

/** Adds the target's top tokens from where this context occurred before (token recycling). */
function gatherHints(hints: Span<i32>, weight: f32): void {
  for (let i = 0; i < HINTS && hints[i]; i++) {
    add(HINTED, candidateFor(hints[i] >>> 8), (weight * <f32>((hints[i] & 255) + 1)) / 256);
  }
}

function gatherGappedFromText(text: Text, end: i32): void {
  text.match(end - 1, matches);
  for (let i = 0; i < matches.count; i++) {
    const place = matches.places[i];
    if (!text.symbols[place]) continue;
    const candidate = candidateFor(text.symbols[place + 1]);
    add(TEXT_GAPPED, candidate, 1);
    if (matches.lengths[i] >= 3) add(TEXT_GAPPED_LONG, candidate, 1);
  }
}

/**
 * Adds the symbols at which copying could resume after an insertion, a replacement of equal length,
 * or a short deletion.
 */
function gatherNearCursor(text: Text, context: Context): void {
  const last = context.end - 1;
  add(NEAR_CURSOR, candidateFor(text.symbols[min(context.cursor, last)]), 2);
  add(NEAR_CURSOR, candidateFor(text.symbols[min(context.cursor + context.missed, last)]), 2);
  for (let ahead = 1; ahead <= 3; ahead++) {
    add(NEAR_CURSOR, candidateFor(text.symbols[min(context.cursor + ahead, last)]), 0.5);
  }
  occurrences[NEAR_CURSOR] = <f32>min(context.run, 32) + 1;
  distinct[NEAR_CURSOR] = <f32>context.missed + 1;
}

function gatherFromStore(ranges: Ranges, before: Ranges): void {
  for (let k = STORE_ORDERS.length - 1; k >= 0; k--) {
    const order = unchecked(STORE_ORDERS[k]);
    if (order > ranges.longestOrder) continue;
    const level = unchecked(STORE_LEVELS[k]);
    sampleStore(level, ranges, order, 0);
    // Once a context is this frequent, shorter ones add little. Stopping saves time in a large
    // datastore, where many contexts are frequent.
    if (occurrences[level] >= ENOUGH_OCCURRENCES && order > 1) return;
  }
  // Gapped contexts add nothing when there is a long exact match.
  if (ranges.longestOrder > 4) return;
  if (before.longestOrder >= 2) sampleStore(STORE_GAPPED, before, 2, 1);
  if (before.longestOrder >= 3) sampleStore(STORE_GAPPED_LONG, before, before.longestOrder, 1);
}

function sampleStore(level: i32, ranges: Ranges, order: i32, skip: i32): void {
  const size = ranges.sizeAt(order);
  const count = min(size, skip ? GAPPED_SAMPLES : SAMPLES);
  ranges.sample(order, skip, count, samples);
  for (let start = 0, end = 1; start < count; start = end++) {
    while (end < count && samples[end] === samples[start]) end++;
    add(level, candidateFor(samples[start]), <f32>(end - start));
  }
  occurrences[level] = <f32>size;
}
