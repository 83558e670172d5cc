import { sum } from "../../core/util/statistics.ts";

/** The standard error of a speedup, from the times of its pairs. A gap of under two is noise. */
export function standardError(off: number[], on: number[]): number {
  const ratio = sum(off) / sum(on);
  const squares = sum(off.map((ms, i) => (ms - ratio * on[i]!) ** 2));
  return Math.sqrt((squares * off.length) / (off.length - 1)) / sum(on);
}
