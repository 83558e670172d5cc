/**
 * Decides whether to send a draft that the backend is not waiting for. It drafts from the request's
 * own text itself, so only what the datastore adds is worth a message.
 */
import { type Draft, worthOf } from "../draft.ts";
import type { Want } from "../link/frames.ts";

/** In expected tokens. */
const MIN_GAIN = 0.1;

export function isWorthSending(draft: Draft, { bar }: Want, maxNodes: number): boolean {
  if (!bar) return true;
  const gain = worthOf(draft.chances.slice(0, maxNodes), bar.price) - bar.ownWorth;
  // A draft that will be of no use late still shows the backend that waiting would have paid.
  return (
    gain >= MIN_GAIN && (gain >= bar.waitTokens || yieldBeyond(draft, bar.lagTokens) >= MIN_GAIN)
  );
}

/** The tokens that a draft is expected to give after its first `depth` levels. */
function yieldBeyond({ parents, chances }: Draft, depth: number): number {
  const depths: number[] = [];
  let total = 0;
  for (const [node, parent] of parents.entries()) {
    depths.push((depths[parent] ?? 0) + 1);
    if (depths[node]! > depth) total += chances[node]!;
  }
  return total;
}
