/**
 * Predicts which candidate token the target will sample at one position, if any. It weighs the draft model's
 * confidence, margin, entropy and spread (WISP's features) with what the n-gram drafter says, in a
 * softmax that learns from every committed token.
 */
import { Ewma, sum } from "../../util/statistics.ts";
import type { DraftTopK } from "./draft-model.ts";

export interface Odds {
  tokens: number[];
  chances: number[];
  features: number[][];
}

/** The draft model's probability that is assumed for a token that only the n-gram drafter proposes. */
const LEAST_SHARE = 0.002;
const RATE = 0.3;
/** It starts by trusting both drafters moderately. The order is that of `extractFeatures`. */
const FIRST_WEIGHTS = [1.2, 2, 0.2, 0.3, -0.5, 0, 1, 0.8, 2, 0];

export class AcceptancePredictor {
  readonly #weights = [...FIRST_WEIGHTS];
  readonly #squares = FIRST_WEIGHTS.map(() => 1);
  readonly #confidence = new Ewma(0.02);

  /** The usual chance that the target's token is the best candidate. */
  get confidence(): number {
    return this.#confidence.value || 0.5;
  }

  /** `ngram` has that drafter's chance for each of its tokens, given the text so far. */
  weigh(topK: DraftTopK, ngram: ReadonlyMap<number, number>): Odds {
    const tokens = [...new Set([...topK.tokens, ...ngram.keys()])];
    const features = tokens.map((token, rank) => extractFeatures(topK, rank, ngram.get(token)));
    // Against a score of zero for "none of these".
    const computeScore = (all: number[]): number => sum(all.map((x, i) => x * this.#weights[i]!));
    const odds = features.map((all) => Math.exp(Math.min(30, computeScore(all))));
    const total = odds.reduce((a, b) => a + b, 1);
    return { tokens, features, chances: odds.map((one) => one / total) };
  }

  learn({ tokens, chances, features }: Odds, token: number): void {
    this.#confidence.add(Math.max(...chances));
    for (const i of this.#weights.keys()) {
      let slope = 0;
      for (const [k, candidate] of tokens.entries())
        slope += (Number(candidate === token) - chances[k]!) * features[k]![i]!;
      // AdaGrad, with decay, so that it never stops learning.
      this.#squares[i] = 0.998 * this.#squares[i]! + slope ** 2 + 1e-3;
      this.#weights[i]! += (RATE * slope) / Math.sqrt(this.#squares[i]!);
    }
  }
}

function extractFeatures(
  { shares, entropy, spread }: DraftTopK,
  rank: number,
  ngram?: number,
): number[] {
  const share = Math.max(LEAST_SHARE, shares[rank] ?? 0);
  const margin = rank === 0 ? share - (shares[1] ?? 0) : 0;
  const known = Math.min(0.999, Math.max(0.001, ngram ?? 0));
  const fromNgram = ngram === undefined ? [0, 0, 0] : [1, Math.log(known / (1 - known)) / 2, known];
  const isUnranked = Number(rank >= shares.length);
  return [
    1,
    Math.log(share) / 2,
    Number(rank === 0),
    margin,
    entropy / 3,
    spread / 2,
    ...fromNgram,
    isUnranked,
  ];
}
