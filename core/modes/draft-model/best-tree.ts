/** The likeliest tree that can be made of what the model has read, and of an n-gram draft. */
import { type Draft, emptyDraft, ROOT } from "../../protocol/draft.ts";
import type { Acceptance } from "./acceptance-predictor.ts";
import type { DraftNode } from "./lookahead.ts";

export interface Grown {
  draft: Draft;
  /** For each node. */
  twigs: DraftNode[];
}

export interface TreeLimits {
  nodes: number;
  minChance: number;
}

interface FrontierNode {
  twig: DraftNode;
  parent: number;
  chance: number;
  /** The same path in the n-gram draft, if that has it. */
  echo: number | undefined;
}

export function bestTree(
  root: DraftNode,
  ngram: Draft,
  acceptance: Acceptance,
  limits: TreeLimits,
): Grown {
  const grown: Grown = { draft: emptyDraft(root.at), twigs: [] };
  const echoes = Map.groupBy(ngram.tokens.keys(), (node) => ngram.parents[node]!);
  const buds: FrontierNode[] = [];

  const expand = ({ twig, chance, echo }: Omit<FrontierNode, "parent">, node: number): void => {
    const known = new Map((echoes.get(echo!) ?? []).map((one) => [ngram.tokens[one]!, one]));
    const given = (one: number): number => ngram.chances[one]! / (ngram.chances[echo!] ?? 1);
    const fromNgram = new Map([...known].map(([token, one]) => [token, given(one)]));
    // Where the model has looked, it overrules the n-gram drafter: that is how it screens.
    twig.odds = twig.outlook && acceptance.weigh(twig.outlook, fromNgram);
    const { tokens, chances } = twig.odds ?? {
      tokens: [...known.keys()],
      chances: [...fromNgram.values()],
    };
    for (const [i, token] of tokens.entries()) {
      const bud = { parent: node, chance: chance * chances[i]!, echo: known.get(token) };
      if (bud.chance > limits.minChance) buds.push({ ...bud, twig: twig.child(token) });
    }
  };

  expand({ twig: root, chance: 1, echo: ROOT }, ROOT);
  while (buds.length > 0 && grown.twigs.length < limits.nodes) {
    const best = buds.reduce((most, bud, i) => (bud.chance > buds[most]!.chance ? i : most), 0);
    const bud = buds.splice(best, 1)[0]!;
    grown.draft.tokens.push(bud.twig.token);
    grown.draft.parents.push(bud.parent);
    grown.draft.chances.push(Math.min(1, bud.chance));
    expand(bud, grown.twigs.push(bud.twig) - 1);
  }
  return grown;
}
