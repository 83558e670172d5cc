/** Chooses the prompt tokens of one step, within a token budget (chunked prefill). */
import { NO_DRAFT } from "../speculation/merge-drafts.ts";
import type { BatchEntry } from "./batch.ts";
import type { RequestQueues } from "./request-queues.ts";
import type { Sequence } from "./sequence.ts";

/**
 * Prompts go in the order in which they are due, which gives the earliest first tokens when they are
 * of like lengths. But while the first needs more than this step, much shorter ones may take up to
 * half of the budget. So a short prompt does not wait out a long one, and the long one keeps at least
 * half of its speed.
 */
export function schedulePrefills(
  queues: RequestQueues,
  now: number,
  chooseTokenBudget: (first: Sequence) => number,
): BatchEntry[] {
  const first = queues.nextPrefill(now);
  if (!first) return [];
  if (!first.cache) queues.admit(first);
  const entries: BatchEntry[] = [];
  const taken = [first];
  let tokenBudget = chooseTokenBudget(first);
  const addChunk = (sequence: Sequence, maxTokens: number): void => {
    if (!sequence.cache) queues.admit(sequence);
    const length = Math.min(maxTokens, queues.prefixes.limitChunk(sequence));
    const scheduled = sequence.schedule(length, NO_DRAFT);
    entries.push({ sequence, tree: NO_DRAFT, scheduled });
    taken.push(sequence);
    tokenBudget -= scheduled.tokens.length;
  };

  const remaining = queues.prefixes.countUncached(first);
  const firstShare = remaining > tokenBudget ? Math.ceil(tokenBudget / 2) : tokenBudget;
  while (tokenBudget > firstShare) {
    // At half the length, what the shorter prompt gains equals what the longer one loses.
    const shorter = queues.shortestPrefill(remaining / 2, taken);
    if (!shorter) break;
    addChunk(shorter, tokenBudget - firstShare);
  }
  addChunk(first, tokenBudget);
  while (tokenBudget > 0) {
    const next = queues.nextPrefill(now, taken);
    if (!next) break;
    addChunk(next, tokenBudget);
  }
  return entries;
}
