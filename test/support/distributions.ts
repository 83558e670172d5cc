import { sum } from "../../core/util/statistics.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { Sampler } from "../../wasm/sampler.ts";
import { range } from "./random.ts";

export const PLAIN = { seed: 1, choice: 0, temperature: 1, topK: 0, topP: 1, minP: 0 };
const DRAWS = 40_000;

export function createSampler(logits) {
  const sampler = new Sampler(loadKernel("sampler"), logits.length);
  sampler.logits.set(logits);
  return sampler;
}

/** The distribution by the textbook: sort, cut, normalise. */
export function distribution(logits, { temperature, topK, topP, minP }) {
  const peak = Math.max(...logits);
  const weights = [...logits].map((logit) => Math.exp((logit - peak) / temperature));
  const ranked = range(logits.length).sort((a, b) => logits[b] - logits[a]);
  const top = ranked.slice(0, topK || undefined);
  const sumWeights = (tokens) => sum(tokens.map((token) => weights[token]));
  const kept = top
    .filter((_, rank) => rank === 0 || sumWeights(top.slice(0, rank)) < topP * sumWeights(top))
    .filter((token) => weights[token] >= minP);
  return weights.map((weight, token) => (kept.includes(token) ? weight / sumWeights(kept) : 0));
}

/** Pearson's statistic against its 99.9% point, by Wilson and Hilferty's approximation. */
export function fits(draw, expected) {
  const counts = expected.map(() => 0);
  for (const i of range(DRAWS)) counts[draw(i)]++;
  const terms = expected.map((p, i) => (counts[i] - p * DRAWS) ** 2 / (p * DRAWS) || 0);
  const freedom = expected.filter(Boolean).length - 1;
  const spread = 2 / (9 * freedom);
  return sum(terms) < freedom * (1 - spread + 3.09 * Math.sqrt(spread)) ** 3;
}
