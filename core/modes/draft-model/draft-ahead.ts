/**
 * Chooses the nodes to run while a draft is being verified. The accepted path will end at some node,
 * and the next draft will start from a token just outside the tree. This predicts which token.
 */

import { ROOT } from "../../protocol/draft.ts";
import { sum } from "../../util/statistics.ts";
import type { GrownTree } from "./best-tree.ts";
import type { DraftNode } from "./lookahead.ts";

export type AcceptOutcome = "none" | "partial" | "full";

export interface BranchCandidate {
  cacheNode: DraftNode;
  chance: number;
}

/** SpecBranch's k_max. */
const MAX_BRANCHES = 6;

/** How much of the likeliest chain will be accepted, and so the node at which to branch (SpecBranch). */
export function predictAcceptedPath({ draft }: GrownTree): {
  outcome: AcceptOutcome;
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
  if (full >= Math.max(none, partial)) return { outcome: "full", node: leaf, leaf };
  if (none >= partial) return { outcome: "none", node: ROOT, leaf };
  return { outcome: "partial", node: chain[1 + middle.indexOf(Math.max(...middle))]!, leaf };
}

/**
 * The best leaf's continuation (SpecEdge), and more branches the more doubtful the branch point is
 * (SpecBranch, HAT). Each is followed to the first node that the model has not run.
 */
export function branchCandidates(
  root: DraftNode,
  sent: GrownTree,
  extend: (cacheNode: DraftNode) => BranchCandidate[],
): BranchCandidate[] {
  const { node, leaf } = predictAcceptedPath(sent);
  const isSent = new Set(sent.cacheNodes);
  const branchesAt = (at: number, most: number): BranchCandidate[] => {
    const [cacheNode, chance] = [sent.cacheNodes[at] ?? root, sent.draft.chances[at] ?? 1];
    if (!cacheNode.topK) return [{ cacheNode, chance }];
    const count = Math.max(1, Math.floor(most * (1 - cacheNode.topK.shares[0]!)));
    const outside = extend(cacheNode).filter((branch) => !isSent.has(branch.cacheNode));
    return outside
      .slice(0, count)
      .map((branch) => follow({ ...branch, chance: chance * branch.chance }));
  };
  const follow = (branch: BranchCandidate): BranchCandidate => {
    const [next] = extend(branch.cacheNode);
    return next
      ? follow({ cacheNode: next.cacheNode, chance: branch.chance * next.chance })
      : branch;
  };
  return [...branchesAt(node, MAX_BRANCHES), ...(node === leaf ? [] : branchesAt(leaf, 1))];
}
