/** The typed binding of the sampling kernel. */

import type { Proposal } from "../core/protocol/draft.ts";
import { softmax } from "../core/util/statistics.ts";

export interface Draw {
  seed: number;
  choice: number;
  temperature: number;
  /** 0 keeps every token. */
  topK: number;
  topP: number;
  minP: number;
}

interface Kernel {
  memory: WebAssembly.Memory;
  reserve(vocabSize: number): number;
  sample(...args: number[]): number;
  logSumExp(): number;
  findTop(count: number): number;
  noise(seed: number, choice: number, position: number, token: number): number;
  startResidual(temperature: number, topK: number, topP: number, minP: number): boolean;
  residualTotal(): number;
  residualOf(token: number): number;
  reduceResidual(token: number, weight: number): void;
  drawResidual(share: number): number;
}

/** Added to a choice's number, these give noise that is independent of the match rule's. */
export const STREAMS = { proposals: 2 ** 20, rejection: 2 ** 21 };

export class Sampler {
  readonly #kernel: Kernel;
  readonly #address: number;
  readonly #size: number;

  constructor(module: WebAssembly.Module, vocabSize: number) {
    this.#kernel = new WebAssembly.Instance(module).exports as unknown as Kernel;
    this.#address = this.#kernel.reserve(vocabSize);
    this.#size = vocabSize;
  }

  /** The row that every method reads. Write a row of logits here first. */
  get logits(): Float32Array {
    return new Float32Array(this.#kernel.memory.buffer, this.#address, this.#size);
  }

  /** The token at one position of an answer, or undefined if the row is not a distribution. */
  sample(draw: Draw, position: number): number | undefined {
    const token = this.#kernel.sample(draw.seed, draw.choice, position, ...this.#filtersOf(draw));
    return token < 0 ? undefined : token;
  }

  /**
   * The token at one position, by Leviathan's rule and its multi-draft form. `draws` came from
   * `proposal` in this order, without replacement. Each rejection leaves a smaller residual.
   */
  resample(draw: Draw, position: number, draws: number[], proposal: Proposal): number | undefined {
    const kernel = this.#kernel;
    if (!kernel.startResidual(...this.#filtersOf(draw))) return undefined;
    const stream = { ...draw, choice: draw.choice + STREAMS.rejection };
    const uniform = (i: number): number => Math.exp(-Math.exp(-this.noise(stream, position, i)));
    let left = proposal;
    for (const [i, drawn] of draws.entries()) {
      const weights = scaled(left, kernel.residualTotal());
      if (!weights.has(drawn)) break;
      if (uniform(1 + i) * weights.get(drawn)! < kernel.residualOf(drawn)) return drawn;
      for (const [token, weight] of weights) kernel.reduceResidual(token, weight);
      left = left.filter(([token]) => token !== drawn);
    }
    // Rounding may leave no residual, where the proposal was the target's own distribution.
    const token = kernel.drawResidual(uniform(0));
    return token < 0 ? this.sample(draw, position) : token;
  }

  /** Subtract this from a logit to get a log-probability. */
  logSumExp(): number {
    return this.#kernel.logSumExp();
  }

  /** The likeliest tokens, best first. */
  top(count: number): number[] {
    const length = Math.min(count, this.#size);
    if (length === 0) return [];
    const address = this.#kernel.findTop(length);
    return Array.from(new Int32Array(this.#kernel.memory.buffer, address, length));
  }

  noise({ seed, choice }: Pick<Draw, "seed" | "choice">, position: number, token: number): number {
    return this.#kernel.noise(seed, choice, position, token);
  }

  #filtersOf({ temperature, topK, topP, minP }: Draw): [number, number, number, number] {
    return [temperature, topK < this.#size ? topK : 0, topP, minP];
  }
}

/** A proposal's weights, made to sum to `total`. */
function scaled(proposal: Proposal, total: number): Map<number, number> {
  const shares = softmax(proposal.map(([, logWeight]) => logWeight));
  return new Map(proposal.map(([token], i) => [token, total * shares[i]!]));
}
