/**
 * Decides what to read while a draft is being verified. The verdict will end at some node, and the
 * next draft will start from a token just outside the tree. This bets on which.
 */

import { ROOT } from "../../protocol/draft.ts";
import { sum } from "../../util/statistics.ts";
import type { Grown } from "./best-tree.ts";
import type { DraftNode } from "./lookahead.ts";

export type Acceptable = "none" | "partial" | "full";

export interface BranchCandidate {
  twig: DraftNode;
  chance: number;
}

/** SpecBranch's k_max. */
const MAX_BRANCHES = 6;

/** How much of the likeliest chain will be accepted, and so the node at which to branch (SpecBranch). */
export function predictAcceptedPath({ draft }: Grown): {
  verdict: Acceptable;
  node: number;
  leaf: number;
} {
  const chain = [ROOT];
  for (const [node, parent] of draft.parents.entries())
    if (parent === chain.at(-1)) chain.push(node);
  const reaches = chain.map((node) => draft.chances[node] ?? 1);
  const endsAt = reaches.map((chance, i) => chance - (reaches[i + 1] ?? 0));
  const leaf = chain.at(-1)!;
  const middle = endsAt.slice(1, -1);
  const [none, partial, full] = [endsAt[0]!, sum(middle), endsAt.at(-1)!];
  if (full >= Math.max(none, partial)) return { verdict: "full", node: leaf, leaf };
  if (none >= partial) return { verdict: "none", node: ROOT, leaf };
  return { verdict: "partial", node: chain[1 + middle.indexOf(Math.max(...middle))]!, leaf };
}

/**
 * The best leaf's continuation (SpecEdge), and more branches the more doubtful the branch point is
 * (SpecBranch, HAT). Each is followed to the first twig that the model has not read.
 */
export function branchCandidates(
  root: DraftNode,
  sent: Grown,
  extend: (twig: DraftNode) => BranchCandidate[],
): BranchCandidate[] {
  const { node, leaf } = predictAcceptedPath(sent);
  const isSent = new Set(sent.twigs);
  const branchesAt = (at: number, most: number): BranchCandidate[] => {
    const [twig, chance] = [sent.twigs[at] ?? root, sent.draft.chances[at] ?? 1];
    if (!twig.outlook) return [{ twig, chance }];
    const count = Math.max(1, Math.floor(most * (1 - twig.outlook.shares[0]!)));
    const outside = extend(twig).filter((bet) => !isSent.has(bet.twig));
    return outside.slice(0, count).map((bet) => follow({ ...bet, chance: chance * bet.chance }));
  };
  const follow = (bet: BranchCandidate): BranchCandidate => {
    const [next] = extend(bet.twig);
    return next ? follow({ twig: next.twig, chance: bet.chance * next.chance }) : bet;
  };
  return [...branchesAt(node, MAX_BRANCHES), ...(node === leaf ? [] : branchesAt(leaf, 1))];
}
