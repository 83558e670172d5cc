/**
 * Drafts for rejection sampling. A node's children are drawn from the model without replacement. The
 * tree's shape and probabilities are fixed before anything is drawn, so no later pruning can depend on a
 * token, which is what keeps the rule exact.
 */

import { type Draft, ROOT } from "../../protocol/draft.ts";
import { Ewma, sum } from "../../util/statistics.ts";
import type { DraftModel, DraftModelCache } from "../draft-model/draft-model.ts";
import { type DraftNode, Lookahead } from "../draft-model/lookahead.ts";
import type { DraftPlan, ModelDraft, ModelDrafter, Start } from "../draft-model/model-drafting.ts";

interface Place {
  parent: number;
  /** Which of its parent's draws it is. */
  rank: number;
  depth: number;
  chance: number;
}

const FIRST_RATES = [0.5, 0.1, 0.05, 0.03];

/** How often a node's first draw is accepted, how often its second, and so on. */
export class DrawRates {
  readonly #averages = FIRST_RATES.map((rate) => {
    const average = new Ewma(0.02);
    for (let i = 0; i < 8; i++) average.add(rate);
    return average;
  });

  /** In falling order, so that an earlier draw is never pruned before a later one. */
  get values(): number[] {
    return this.#averages.map(({ value }) => value).sort((a, b) => b - a);
  }

  learn(draws: readonly number[], token: number): void {
    for (const [rank, average] of this.#averages.entries())
      average.add(Number(draws[rank] === token));
  }
}

export class SampledDrafting implements ModelDrafter {
  readonly #model: DraftModel;
  readonly #cache: DraftModelCache;
  readonly #rates: DrawRates;
  readonly #lookahead: Lookahead;
  #pending: number[] = [];

  constructor(model: DraftModel, cache: DraftModelCache, start: Start, rates: DrawRates) {
    this.#model = model;
    this.#cache = cache;
    this.#rates = rates;
    this.#lookahead = new Lookahead(cache, model.window, start.text, start.at);
  }

  get behind(): number {
    return this.#lookahead.behind + this.#pending.length;
  }

  commit(tokens: readonly number[]): void {
    this.#pending.push(...tokens);
  }

  async draft(plan: DraftPlan): Promise<ModelDraft> {
    const lookahead = this.#lookahead;
    for (const token of this.#pending.splice(0)) {
      const { topK } = lookahead.root;
      if (topK) this.#rates.learn(topK.tokens, token);
      lookahead.commit(token);
    }
    lookahead.prune();
    const places = this.#shape(plan);
    const nodes = new Map<number, DraftNode>([[ROOT, lookahead.root]]);
    let workMs = 0;
    for (const level of Map.groupBy(places.keys(), (node) => places[node]!.depth).values()) {
      const parents = level.map((node) => nodes.get(places[node]!.parent)!);
      const { cells, wanted } = lookahead.cellsFor(parents);
      if (cells.length > 0) await lookahead.look(parents);
      workMs += this.#model.passMs(cells.length, wanted);
      for (const [i, node] of level.entries())
        nodes.set(node, parents[i]!.child(parents[i]!.topK!.tokens[places[node]!.rank]!));
    }
    return { draft: toDraft(places, nodes), workMs };
  }

  close(): void {
    this.#cache.close();
  }

  /** The tree's shape: its likeliest nodes, down to the last level that is worth a draft pass. */
  #shape({ nodes, price, passes, roundMs }: DraftPlan): Place[] {
    const rates = this.#rates.values;
    const most = Math.min(nodes, this.#lookahead.room - this.#lookahead.behind);
    const passMs = this.#model.passMs(1, 1);
    let best = { places: [] as Place[], tokensPerMs: 0 };
    for (let depth = 1; depth <= passes; depth++) {
      const places = likeliestPlaces(rates, most, depth, price);
      const tokens = 1 + sum(places.map(({ chance }) => chance - price));
      const tokensPerMs = tokens / (Math.min(roundMs, 1e9) + depth * passMs);
      if (tokensPerMs <= best.tokensPerMs) break;
      best = { places, tokensPerMs };
    }
    return best.places;
  }
}

function likeliestPlaces(rates: number[], most: number, depth: number, price: number): Place[] {
  const places: Place[] = [];
  const frontier = rates.map((chance, rank): Place => ({ parent: ROOT, rank, depth: 1, chance }));
  while (places.length < most) {
    const place = frontier.sort((a, b) => b.chance - a.chance).shift();
    if (!place || place.chance <= price) break;
    const parent = places.push(place) - 1;
    if (place.depth === depth) continue;
    for (const [rank, rate] of rates.entries())
      frontier.push({ parent, rank, depth: place.depth + 1, chance: place.chance * rate });
  }
  return places;
}

function toDraft(places: readonly Place[], nodes: ReadonlyMap<number, DraftNode>): Draft {
  const parents = places.map(({ parent }) => parent);
  return {
    at: nodes.get(ROOT)!.at,
    tokens: places.map((_, node) => nodes.get(node)!.token),
    parents,
    chances: places.map(({ chance }) => chance),
    proposals: [ROOT, ...places.keys()].map((node) =>
      parents.includes(node) ? nodes.get(node)!.topK!.proposal! : [],
    ),
  };
}
