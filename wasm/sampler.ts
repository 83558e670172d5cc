/** The typed binding of the sampling kernel. */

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
}

export class Sampler {
  /** The row that every method reads. Write a row of logits here first. */
  readonly logits: Float32Array;
  readonly #kernel: Kernel;

  constructor(module: WebAssembly.Module, vocabSize: number) {
    this.#kernel = new WebAssembly.Instance(module).exports as unknown as Kernel;
    const address = this.#kernel.reserve(vocabSize);
    this.logits = new Float32Array(this.#kernel.memory.buffer, address, vocabSize);
  }

  /** The token at one position of an answer, or undefined if the row is not a distribution. */
  sample(draw: Draw, position: number): number | undefined {
    const { seed, choice, temperature, topP, minP } = draw;
    const topK = draw.topK < this.logits.length ? draw.topK : 0;
    const token = this.#kernel.sample(seed, choice, position, temperature, topK, topP, minP);
    return token < 0 ? undefined : token;
  }

  /** Subtract this from a logit to get a log-probability. */
  logSumExp(): number {
    return this.#kernel.logSumExp();
  }

  /** The likeliest tokens, best first. */
  top(count: number): number[] {
    const length = Math.min(count, this.logits.length);
    if (length === 0) return [];
    const address = this.#kernel.findTop(length);
    return Array.from(new Int32Array(this.#kernel.memory.buffer, address, length));
  }

  noise({ seed, choice }: Draw, position: number, token: number): number {
    return this.#kernel.noise(seed, choice, position, token);
  }
}
