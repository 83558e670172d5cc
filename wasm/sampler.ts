/** The typed binding of the sampling kernel. */

import type { TokenMask } from "../core/grammar/grammar.ts";

export interface Draw {
  seed: number;
  choice: number;
  temperature: number;
  /** 0 keeps every token. */
  topK: number;
  topP: number;
  minP: number;
}

/** A distribution's unnormalised weights, from which an acceptance rule may subtract before it draws. */
export interface Residual {
  residualTotal(): number;
  computeResidual(token: number): number;
  reduceResidual(token: number, weight: number): void;
  /** The token at this share of the cumulative weight, or a negative number if no weight is left. */
  drawResidual(share: number): number;
}

interface Kernel extends Residual {
  memory: WebAssembly.Memory;
  reserve(vocabSize: number): number;
  maskAddress(): number;
  applyMask(): void;
  sample(...args: number[]): number;
  logSumExp(): number;
  findTop(count: number): number;
  noise(seed: number, choice: number, position: number, token: number): number;
  startResidual(temperature: number, topK: number, topP: number, minP: number): boolean;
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

  /** Rules out the tokens that `mask` does not allow, before any filter sees them. */
  applyMask(mask: TokenMask): void {
    const kernel = this.#kernel;
    const words = Math.ceil(this.#size / 32);
    new Uint32Array(kernel.memory.buffer, kernel.maskAddress(), words).fill(0).set(mask);
    kernel.applyMask();
  }

  /** The token at one position of an answer, or undefined if the row is not a distribution. */
  sample(draw: Draw, position: number): number | undefined {
    const token = this.#kernel.sample(draw.seed, draw.choice, position, ...this.#filters(draw));
    return token < 0 ? undefined : token;
  }

  /** Makes the filtered distribution of `logits` editable. Undefined if the row is not a distribution. */
  startResidual(draw: Draw): Residual | undefined {
    return this.#kernel.startResidual(...this.#filters(draw)) ? this.#kernel : undefined;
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

  #filters({ temperature, topK, topP, minP }: Draw): [number, number, number, number] {
    return [temperature, topK < this.#size ? topK : 0, topP, minP];
  }
}
