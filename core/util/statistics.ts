/** An exponentially weighted moving average. The first 1 / `rate` samples are weighted equally. */
export class Ewma {
  readonly #rate: number;
  #value = 0;
  #count = 0;

  constructor(rate: number) {
    this.#rate = rate;
  }

  /** Zero until there is a sample. */
  get value(): number {
    return this.#value;
  }

  add(sample: number): void {
    this.#value += (sample - this.#value) * Math.max(this.#rate, 1 / ++this.#count);
  }
}

export function sum(values: Iterable<number>): number {
  let total = 0;
  for (const value of values) total += value;
  return total;
}

export function median(values: readonly number[]): number {
  return quantile(values, 0.5);
}

/** Returns the quantile at `share`, by linear interpolation, or NaN if there are no values. */
export function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const at = share * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(at)]!, sorted[Math.ceil(at)]!];
  // Interpolating between infinite values would give NaN.
  return below === above ? below : below + (at % 1) * (above - below);
}

export function softmax(scores: readonly number[]): number[] {
  const peak = Math.max(...scores);
  const weights = scores.map((score) => Math.exp(score - peak));
  const total = sum(weights);
  return weights.map((weight) => weight / total);
}
