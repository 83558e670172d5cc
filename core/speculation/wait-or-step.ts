/**
 * Decides whether a step is worth holding for drafts that are on their way. Sequences wait only
 * together, and only if fresh drafts would add more tokens than the batch could generate in that
 * time. A sequence whose request demands a wait stays out of steps, and delays no other (SpecEdge).
 */

/** The timing and value of one sequence's drafts from one remote drafter. */
export interface Supply {
  /** The tokens per step that waiting for them would add. */
  readonly advantage: number;
  /** From a commit to the arrival of the draft that follows from it. */
  readonly lagMs: number;
  /** The same delay while no step runs. It is far shorter if the model and the drafter share cores. */
  readonly waitMs: number;
  /** When the next step's draft was requested, if a reply is expected and has not come. */
  readonly awaitedSince: number | undefined;
  /** Called when a wait has timed out. It resets `advantage`, so that the next step is not held. */
  stopWaiting(): void;
}

/** Estimates are noisy, and a needless wait costs more than a missed draft. */
const MARGIN = 1.25;
/** An `edge_only` sequence takes a plain step if its draft is this late. */
const MAX_BLOCKED_MS = 2000;

/** The supplies that together gain the most from a wait: the few with the shortest waits, or none. */
export function worthAwaiting<S extends Supply>(supplies: readonly S[], tokensPerMs: number): S[] {
  const useful = supplies.filter((one) => one.advantage > 0).sort((a, b) => a.waitMs - b.waitMs);
  let [gain, best] = [0, { count: 0, netGain: 0 }];
  for (const [i, { advantage, waitMs }] of useful.entries()) {
    gain += advantage;
    const netGain = gain - MARGIN * waitMs * tokensPerMs;
    if (netGain > best.netGain) best = { count: i + 1, netGain };
  }
  return useful.slice(0, best.count);
}

/** Until when to hold a step. A time in the past means go. */
export function holdUntil(supplies: readonly Supply[], tokensPerMs: number): number {
  const expected = supplies.filter((one) => one.awaitedSince !== undefined);
  const awaited = worthAwaiting(expected, tokensPerMs);
  return Math.max(...awaited.map(dueAt));
}

/** When a wait for an expected draft times out. */
export function dueAt(supply: Supply | undefined): number {
  const since = supply?.awaitedSince;
  return since === undefined ? Number.NEGATIVE_INFINITY : since + 2 * supply!.lagMs + 2;
}

/** Until when a sequence that must wait stays out of steps, whatever the others do. */
export function blockedUntil(supply: Supply | undefined): number {
  return (supply?.awaitedSince ?? Number.NEGATIVE_INFINITY) + MAX_BLOCKED_MS;
}
