/** The candidate table: the symbols that may follow one node, with their counts at each level. */
import { Span } from "../span";
import { SEPARATOR } from "./limits";
import { hashInt } from "./math";

/** A level is one source at one n-gram order. `evidence.ts` lists them. */
export const LEVELS = 24;
export const MAX_CANDIDATES = 384;
const TABLE_SIZE = 1024;

/** Candidate 0 stands for the separator and for any overflow. It is counted but never drafted. */
export let candidateCount = 0;
export const symbols = Span.allocate<i32>(MAX_CANDIDATES);
/** The best alignment among a candidate's matches in the text, or 0. */
export const alignments = Span.allocate<f32>(MAX_CANDIDATES);
const counts = Span.allocate<f32>(MAX_CANDIDATES * LEVELS);
const table = Span.allocate<u16>(TABLE_SIZE);

/**
 * For each level: the sum of its counts, the number of occurrences that those counts were sampled
 * from, and the number of distinct candidates.
 */
export const totals = Span.allocate<f32>(LEVELS);
export const occurrences = Span.allocate<f32>(LEVELS);
export const distinct = Span.allocate<f32>(LEVELS);

export function reset(): void {
  counts.clear(candidateCount * LEVELS);
  alignments.clear(candidateCount);
  table.clear(TABLE_SIZE);
  totals.clear(LEVELS);
  occurrences.clear(LEVELS);
  distinct.clear(LEVELS);
  candidateCount = 1;
}

/** Returns a symbol's index in the table, and adds the symbol if it is new. */
export function candidateFor(symbol: i32): i32 {
  if (symbol === SEPARATOR) return 0;
  let slot = hashInt(symbol) & (TABLE_SIZE - 1);
  for (; table[slot]; slot = (slot + 1) & (TABLE_SIZE - 1)) {
    if (symbols[table[slot]] === symbol) return table[slot];
  }
  if (candidateCount === MAX_CANDIDATES) return 0;
  table[slot] = <u16>candidateCount;
  symbols[candidateCount] = symbol;
  return candidateCount++;
}

export function getCounts(candidate: i32): Span<f32> {
  return counts.from(candidate * LEVELS);
}

export function add(level: i32, candidate: i32, count: f32): void {
  const own = getCounts(candidate);
  distinct[level] += <f32>(own[level] === 0);
  own[level] += count;
  totals[level] += count;
  occurrences[level] += count;
}
