/** Picks a draft model's top tokens from a row of logits, ranked with the noise that the target will use. */

import type { DraftTopK } from "../../core/modes/draft-model/draft-model.ts";
import type { DraftSubject } from "../../core/protocol/draft.ts";
import { MAX_PROPOSED } from "../../core/protocol/frames.ts";
import { softmax, sum } from "../../core/util/statistics.ts";
import { type Sampler, STREAMS } from "../sampler.ts";

export interface RankOptions extends Pick<DraftSubject, "seed" | "choice" | "temperature"> {
  /** The tokens are then random draws, with noise of their own. */
  isSampled: boolean;
  /** The token in each place of a trimmed row. */
  tokens: readonly number[] | undefined;
}

const TOP_K = 8;
/** Noise can lift an unlikely token to the top, so more are looked at than are kept. */
const [CANDIDATES, NOISY_CANDIDATES] = [32, 256];

/** The row is in `sampler`. `at` is the position in the answer of the token to predict. */
export function rankDraftTokens(sampler: Sampler, view: RankOptions, at: number): DraftTopK {
  const { seed, choice, temperature, isSampled } = view;
  const count = isSampled ? MAX_PROPOSED : temperature > 0 ? NOISY_CANDIDATES : CANDIDATES;
  const places = sampler.top(count);
  const row = sampler.logits;
  const tokens = places.map((place) => view.tokens?.[place] ?? place);
  const logits = places.map((place) => row[place]!);
  if (!logits.every(Number.isFinite)) throw new Error("The draft model's logits are not numbers.");

  const stream = { seed, choice: choice + (isSampled ? STREAMS.proposals : 0) };
  const scores = logits.map(
    (logit, i) => logit + temperature * sampler.noise(stream, at, tokens[i]!),
  );
  const shares = softmax(scores);
  const best = [...scores.keys()].sort((a, b) => scores[b]! - scores[a]!).slice(0, TOP_K);
  const likeliest = logits.slice(0, CANDIDATES);
  const mean = sum(likeliest) / likeliest.length;
  return {
    tokens: best.map((i) => tokens[i]!),
    shares: best.map((i) => shares[i]!),
    entropy: -sum(softmax(likeliest).map((share) => share * Math.log(share || 1))),
    spread: Math.sqrt(sum(likeliest.map((logit) => (logit - mean) ** 2)) / likeliest.length),
    proposal: isSampled ? tokens.map((token, i) => [token, logits[i]! / temperature]) : undefined,
  };
}
