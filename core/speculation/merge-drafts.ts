import { type Draft, ROOT } from "../protocol/draft.ts";
import type { Commit, Source } from "../protocol/frames.ts";
import type { ProposedDraft } from "./draft-source.ts";

/** A draft that is safe to verify, with each node's depth (from 0) and who proposed it. */
export interface MergedDraft extends Omit<Draft, "at"> {
  depths: number[];
  sources: Source[];
}

export interface DraftLimits {
  nodes: number;
  depth: number;
  vocabSize: number;
  isChain?: boolean;
}

interface Node {
  token: number;
  acceptProb: number;
  depth: number;
  source: Source;
  parent: Node | undefined;
  children: Map<number, Node>;
  index: number;
}

/**
 * Merges drafts into one tree, and keeps its likeliest nodes. A node that is in several drafts takes
 * the first of their sources and the highest of their acceptance probabilities.
 */
export function mergeDrafts(drafts: readonly ProposedDraft[], limits: DraftLimits): MergedDraft {
  const nodes: Node[] = [];
  const roots = new Map<number, Node>();
  for (const { source, draft } of drafts) {
    const { tokens, parents, chances } = draft;
    const merged: (Node | undefined)[] = [];
    for (const [i, token] of tokens.entries()) {
      const parent = merged[parents[i]!];
      const depth = parent ? parent.depth + 1 : 0;
      const isOrphan = !parent && parents[i] !== ROOT;
      if (isOrphan || depth >= limits.depth || token >= limits.vocabSize) continue;

      const siblings = parent?.children ?? roots;
      if (!siblings.has(token)) {
        const node = {
          token,
          acceptProb: 0,
          depth,
          source,
          parent,
          children: new Map(),
          index: ROOT,
        };
        siblings.set(token, node);
        nodes.push(node);
      }
      const node = siblings.get(token)!;
      node.acceptProb = Math.max(node.acceptProb, Math.min(chances[i]!, parent?.acceptProb ?? 1));
      merged[i] = node;
    }
  }
  // No child outranks its parent, and the sort is stable, so parents stay first.
  nodes.sort((a, b) => b.acceptProb - a.acceptProb);
  const best = (limits.isChain ? likeliestChain(nodes) : nodes).slice(0, limits.nodes);
  for (const [index, node] of best.entries()) node.index = index;
  return {
    tokens: best.map((node) => node.token),
    parents: best.map((node) => node.parent?.index ?? ROOT),
    chances: best.map((node) => node.acceptProb),
    depths: best.map((node) => node.depth),
    sources: best.map((node) => node.source),
  };
}

function likeliestChain(ranked: readonly Node[]): Node[] {
  const chain: Node[] = [];
  for (const node of ranked) if (node.parent === chain.at(-1)) chain.push(node);
  return chain;
}

/** The first `count` nodes, which are the likeliest and always form a tree. */
export function truncateDraft(tree: MergedDraft, count: number): MergedDraft {
  return {
    tokens: tree.tokens.slice(0, count),
    parents: tree.parents.slice(0, count),
    chances: tree.chances.slice(0, count),
    depths: tree.depths.slice(0, count),
    sources: tree.sources.slice(0, count),
  };
}

export const NO_DRAFT: MergedDraft = {
  tokens: [],
  parents: [],
  chances: [],
  depths: [],
  sources: [],
};

/** How many nodes each source has in the tree, by depth. */
export function countNodes({ depths, sources }: MergedDraft): Commit["drafted"] {
  const drafted: Commit["drafted"] = { edge: [], backend: [] };
  for (const [node, depth] of depths.entries()) {
    const counts = drafted[sources[node]!] ?? [];
    drafted[sources[node]!] = counts;
    while (counts.length <= depth) counts.push(0);
    counts[depth]!++;
  }
  return drafted;
}
