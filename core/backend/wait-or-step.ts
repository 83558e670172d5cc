/**
 * Decides who takes the next step, and whether it is worth holding for drafts that are on their way.
 * A sequence that must wait lets the others go first (SpecEdge). The rest wait only together, and
 * only if the tokens that fresh drafts would add outweigh those that the time would have made.
 */
import { sum } from "../average.ts";
import type { Speculator } from "./speculator.ts";

/** Estimates are noisy, and a wrong wait is the worse mistake. */
const MARGIN = 1.25;
/** An `edge_only` sequence takes a plain step if its draft is this late. */
const PATIENCE_MS = 2000;

export function waitingPays(speculators: readonly Speculator[], tokensPerMs: number): boolean {
  const estimates = speculators.filter((one) => !one.mustWait).map((one) => one.estimate);
  const lagMs = Math.max(0, ...estimates.map((estimate) => estimate.lagMs));
  return sum(estimates.map((estimate) => estimate.advantage)) > MARGIN * lagMs * tokensPerMs;
}

/** Until when a sequence stays out of steps, whatever the others do. */
export function blockedUntil(speculator: Speculator): number {
  const since = speculator.mustWait ? speculator.awaitedSince : undefined;
  return since === undefined ? Number.NEGATIVE_INFINITY : since + PATIENCE_MS;
}

/** Until when to hold a step of these sequences. A time in the past means go. */
export function holdUntil(speculators: readonly Speculator[], tokensPerMs: number): number {
  const awaited = speculators.filter((one) => !one.mustWait && one.awaitedSince !== undefined);
  if (!waitingPays(awaited, tokensPerMs)) return Number.NEGATIVE_INFINITY;
  return Math.max(...awaited.map((one) => one.awaitedSince! + 2 * one.estimate.lagMs + 2));
}
