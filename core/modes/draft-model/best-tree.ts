/** Builds the likeliest tree from the nodes that the model has run, and from an n-gram draft. */
import { type Draft, emptyDraft, ROOT } from "../../protocol/draft.ts";
import type { AcceptancePredictor } from "./acceptance-predictor.ts";
import type { DraftNode } from "./lookahead.ts";

export interface GrownTree {
  draft: Draft;
  /** The model's node for each node of `draft`. */
  cacheNodes: DraftNode[];
}

export interface TreeLimits {
  nodes: number;
  minChance: number;
}

interface FrontierNode {
  cacheNode: DraftNode;
  parent: number;
  chance: number;
  /** The same path in the n-gram draft, if that has it. */
  ngramNode: number | undefined;
}

export function bestTree(
  root: DraftNode,
  ngram: Draft,
  acceptance: AcceptancePredictor,
  limits: TreeLimits,
): GrownTree {
  const grown: GrownTree = { draft: emptyDraft(root.at), cacheNodes: [] };
  const ngramChildren = Map.groupBy(ngram.tokens.keys(), (node) => ngram.parents[node]!);
  const frontier: FrontierNode[] = [];

  const expand = (
    { cacheNode, chance, ngramNode }: Omit<FrontierNode, "parent">,
    node: number,
  ): void => {
    const known = new Map(
      (ngramChildren.get(ngramNode!) ?? []).map((one) => [ngram.tokens[one]!, one]),
    );
    const given = (one: number): number => ngram.chances[one]! / (ngram.chances[ngramNode!] ?? 1);
    const fromNgram = new Map([...known].map(([token, one]) => [token, given(one)]));
    // Where the model has run, its predictions replace the n-gram drafter's probabilities.
    cacheNode.odds = cacheNode.topK && acceptance.weigh(cacheNode.topK, fromNgram);
    const { tokens, chances } = cacheNode.odds ?? {
      tokens: [...known.keys()],
      chances: [...fromNgram.values()],
    };
    for (const [i, token] of tokens.entries()) {
      const candidate = { parent: node, chance: chance * chances[i]!, ngramNode: known.get(token) };
      if (candidate.chance > limits.minChance)
        frontier.push({ ...candidate, cacheNode: cacheNode.child(token) });
    }
  };

  expand({ cacheNode: root, chance: 1, ngramNode: ROOT }, ROOT);
  while (frontier.length > 0 && grown.cacheNodes.length < limits.nodes) {
    const best = frontier.reduce(
      (most, candidate, i) => (candidate.chance > frontier[most]!.chance ? i : most),
      0,
    );
    const candidate = frontier.splice(best, 1)[0]!;
    grown.draft.tokens.push(candidate.cacheNode.token);
    grown.draft.parents.push(candidate.parent);
    grown.draft.chances.push(Math.min(1, candidate.chance));
    expand(candidate, grown.cacheNodes.push(candidate.cacheNode) - 1);
  }
  return grown;
}
