import { sum } from "../../core/util/statistics.ts";

/**
 * Returns a speedup's standard error, from paired times. A difference under twice this is noise.
 * Fewer than two pairs have none, and give NaN.
 */
export function standardError(off: number[], on: number[]): number {
  if (off.length < 2) return Number.NaN;
  const ratio = sum(off) / sum(on);
  const squares = sum(off.map((ms, i) => (ms - ratio * on[i]!) ** 2));
  return Math.sqrt((squares * off.length) / (off.length - 1)) / sum(on);
}
