/**
 * Makes the draft that a backend wants, and decides whether to send it. A backend that is not
 * waiting drafts from the request's own text itself, so only what the datastore adds is worth a message.
 */
import { type Draft, type Drafting, expectedGain } from "../protocol/draft.ts";
import type { Want } from "../protocol/frames.ts";

export interface DraftReply {
  draft: Draft;
  isWorthSending: boolean;
}

/** The least that a draft must add to the backend's own, in expected tokens. */
const MIN_GAIN = 0.1;

export function makeDraftReply(want: Want, drafting: Drafting, maxNodes: number): DraftReply {
  const { nodes, price, minChance, ownWorth, bar } = want;
  // The nodes that the backend would verify are few and quick to find, and usually decide this.
  const best = bar && drafting.draft(maxNodes, price);
  const gain = best ? expectedGain(best.chances, price) - ownWorth : 0;
  if (best && gain < MIN_GAIN) return { draft: best, isWorthSending: false };

  // A draft that arrives too late to use still shows the backend that waiting would have paid.
  const draft = drafting.draft(nodes, minChance);
  const isWorthSending =
    !bar || gain >= bar.waitTokens || expectedTokensBeyond(draft, bar.lagTokens) >= MIN_GAIN;
  return { draft, isWorthSending };
}

/** The tokens that a draft is expected to give after its first `depth` levels. */
function expectedTokensBeyond({ parents, chances }: Draft, depth: number): number {
  const depths: number[] = [];
  let total = 0;
  for (const [node, parent] of parents.entries()) {
    depths.push((depths[parent] ?? 0) + 1);
    if (depths[node]! > depth) total += chances[node]!;
  }
  return total;
}
