/**
 * OpenAI's logit bias, and its presence and frequency penalties, which count the answer's tokens.
 * The repetition penalty is that of vLLM and transformers, and also covers the prompt's.
 */

import { isPenalised, type Sampling } from "../core/protocol/generation.ts";
import type { StepDraw } from "../core/scheduler/model.ts";
import type { TokenCounts } from "../core/scheduler/token-counts.ts";

const NO_COUNTS: TokenCounts = { tokens: new Int32Array(), counts: new Int32Array() };
const MAX_FLOAT32 = 3.4e38;

export function addBias(logits: Float32Array, { logitBias }: Sampling): void {
  for (const [token, bias] of logitBias) logits[token]! += bias;
}

export function createPenalties(draw: StepDraw): Penalties | undefined {
  return isPenalised(draw.sampling) ? new Penalties(draw) : undefined;
}

/** One sequence's penalties during one step. */
class Penalties {
  readonly #sampling: Sampling;
  readonly #counted: TokenCounts;
  /** The whole count of each token that has occurred since `counted` was taken. */
  readonly #recent = new Map<number, number>();

  constructor({ sampling, counted = NO_COUNTS, penalised }: StepDraw) {
    this.#sampling = sampling;
    this.#counted = counted;
    for (const token of penalised) this.add(token);
  }

  add(token: number): void {
    const { tokens, counts } = this.#counted;
    this.#recent.set(token, (this.#recent.get(token) ?? counts[tokens.indexOf(token)] ?? 0) + 1);
  }

  /** A logit is rounded once, so the result does not depend on where steps began. */
  apply(logits: Float32Array): void {
    const { presencePenalty, frequencyPenalty, repetitionPenalty = 1 } = this.#sampling;
    const { tokens, counts } = this.#counted;
    const penalise = (token: number, count: number): number => {
      const logit = logits[token]!;
      const scaled =
        logit > 0 ? Math.min(MAX_FLOAT32, logit / repetitionPenalty) : logit * repetitionPenalty;
      return count > 0 ? scaled - (presencePenalty + frequencyPenalty * count) : scaled;
    };
    const recent = Array.from(this.#recent, ([token, count]) => ({
      token,
      logit: penalise(token, count),
    }));
    for (let i = 0; i < tokens.length; i++) logits[tokens[i]!] = penalise(tokens[i]!, counts[i]!);
    for (const { token, logit } of recent) logits[token] = logit;
  }
}
