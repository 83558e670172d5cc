/** An exponentially weighted mean that, while samples are few, is their plain mean. */
export class Average {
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
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}
