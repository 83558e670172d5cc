/** From a draft model's row of logits to its guesses, ranked with the noise that the target will use. */
import { softmax, sum } from "../../core/average.ts";
import type { DraftSubject } from "../../core/draft.ts";
import type { Outlook } from "../../core/guessing/guesser.ts";
import { MAX_PROPOSED } from "../../core/link/frames.ts";
import { type Sampler, STREAMS } from "../sampler.ts";

export interface Viewpoint extends Pick<DraftSubject, "seed" | "choice" | "temperature"> {
  /** Its guesses are then draws, with noise of their own. */
  isSampled: boolean;
  /** The token in each place of a trimmed row. */
  tokens: readonly number[] | undefined;
}

const GUESSES = 8;
/** Noise can lift an unlikely token to the top, so more are looked at than are kept. */
const [CANDIDATES, NOISY_CANDIDATES] = [32, 256];

/** The row is in `sampler`. `at` is the place in the answer of the token to guess. */
export function outlookOf(sampler: Sampler, view: Viewpoint, at: number): Outlook {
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
  const best = [...scores.keys()].sort((a, b) => scores[b]! - scores[a]!).slice(0, GUESSES);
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
