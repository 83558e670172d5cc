/**
 * Decides whether a step is worth holding for drafts that are on their way. Sequences wait only
 * together, and only if the tokens that fresh drafts would add outweigh those that the time would
 * have made. One that must wait lets the others go first (SpecEdge).
 */

/** What is known of the drafts that reach one sequence from one place. */
export interface Supply {
  /** The tokens per step that waiting for them would add. */
  readonly advantage: number;
  /** From a commit to the arrival of the draft that follows from it. */
  readonly lagMs: number;
  /** The same while a step is held. It can be far less, where a running step takes the drafter's cores. */
  readonly waitMs: number;
  /** When the draft for the next step was asked for, if it was promised and has not come. */
  readonly awaitedSince: number | undefined;
}

/** Estimates are noisy, and a wrong wait is the worse mistake. */
const MARGIN = 1.25;
/** An `edge_only` sequence takes a plain step if its draft is this late. */
const PATIENCE_MS = 2000;

/** Those whose wait pays best together: the nearest few, or none. */
export function worthAwaiting<S extends Supply>(supplies: readonly S[], tokensPerMs: number): S[] {
  const useful = supplies.filter((one) => one.advantage > 0).sort((a, b) => a.waitMs - b.waitMs);
  let [gain, best] = [0, { count: 0, profit: 0 }];
  for (const [i, { advantage, waitMs }] of useful.entries()) {
    gain += advantage;
    const profit = gain - MARGIN * waitMs * tokensPerMs;
    if (profit > best.profit) best = { count: i + 1, profit };
  }
  return useful.slice(0, best.count);
}

/** Until when to hold a step. A time in the past means go. */
export function holdUntil(supplies: readonly Supply[], tokensPerMs: number): number {
  const promised = supplies.filter((one) => one.awaitedSince !== undefined);
  const awaited = worthAwaiting(promised, tokensPerMs);
  return Math.max(...awaited.map(dueAt));
}

/** When a promised draft is too late to be waited for. */
export function dueAt(supply: Supply | undefined): number {
  const since = supply?.awaitedSince;
  return since === undefined ? Number.NEGATIVE_INFINITY : since + 2 * supply!.lagMs + 2;
}

/** Until when a sequence that must wait stays out of steps, whatever the others do. */
export function blockedUntil(supply: Supply | undefined): number {
  return (supply?.awaitedSince ?? Number.NEGATIVE_INFINITY) + PATIENCE_MS;
}
