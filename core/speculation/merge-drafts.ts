import { type Draft, makeChain, ROOT } from "../protocol/draft.ts";
import type { Source } from "../protocol/frames.ts";

/** A draft that is safe to verify, with each node's depth (from 0) and who proposed it. */
export interface Candidates extends Omit<Draft, "at"> {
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
  chance: number;
  depth: number;
  source: Source;
  parent: Node | undefined;
  children: Map<number, Node>;
  index: number;
}

/** The best of the union of some trees. A shared node keeps its first source and its best chance. */
export function mergeDrafts(drafts: readonly [Source, Draft][], limits: DraftLimits): Candidates {
  const nodes: Node[] = [];
  const roots = new Map<number, Node>();
  for (const [source, { tokens, parents, chances }] of drafts) {
    const merged: (Node | undefined)[] = [];
    for (const [i, token] of tokens.entries()) {
      const parent = merged[parents[i]!];
      const depth = parent ? parent.depth + 1 : 0;
      const isOrphan = !parent && parents[i] !== ROOT;
      if (isOrphan || depth >= limits.depth || token >= limits.vocabSize) continue;

      const siblings = parent?.children ?? roots;
      if (!siblings.has(token)) {
        const node = { token, chance: 0, depth, source, parent, children: new Map(), index: ROOT };
        siblings.set(token, node);
        nodes.push(node);
      }
      const node = siblings.get(token)!;
      node.chance = Math.max(node.chance, Math.min(chances[i]!, parent?.chance ?? 1));
      merged[i] = node;
    }
  }
  // No child outranks its parent, and the sort is stable, so parents stay first.
  nodes.sort((a, b) => b.chance - a.chance);
  const best = (limits.isChain ? likeliestChain(nodes) : nodes).slice(0, limits.nodes);
  for (const [index, node] of best.entries()) node.index = index;
  return {
    tokens: best.map((node) => node.token),
    parents: best.map((node) => node.parent?.index ?? ROOT),
    chances: best.map((node) => node.chance),
    depths: best.map((node) => node.depth),
    sources: best.map((node) => node.source),
  };
}

function likeliestChain(ranked: readonly Node[]): Node[] {
  const chain: Node[] = [];
  for (const node of ranked) if (node.parent === chain.at(-1)) chain.push(node);
  return chain;
}

export function bestCandidates(tree: Candidates, count: number): Candidates {
  return {
    tokens: tree.tokens.slice(0, count),
    parents: tree.parents.slice(0, count),
    chances: tree.chances.slice(0, count),
    depths: tree.depths.slice(0, count),
    sources: tree.sources.slice(0, count),
  };
}

export const NO_CANDIDATES: Candidates = {
  tokens: [],
  parents: [],
  chances: [],
  depths: [],
  sources: [],
};

/** A chain that an engine drafted and verified by itself. */
export function ownChain(tokens: number[]): Candidates {
  return {
    ...makeChain(tokens),
    chances: tokens.map(() => 1),
    depths: tokens.map((_, node) => node),
    sources: tokens.map(() => "backend"),
  };
}
