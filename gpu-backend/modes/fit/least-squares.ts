/** Ridge regression between hidden states. It keeps running sums, and does not store samples. */
import type { Products } from "./products.ts";

/** y ≈ meanY + ((x − mean) × scale) weights */
export interface Adapter {
  mean: Float32Array;
  scale: Float32Array;
  weights: Float32Array;
  meanY: Float32Array;
}

/** The ridge penalty, in pseudo-samples for each input dimension. */
const RIDGE = 0.5;

/**
 * A running sum of rows. The first batch's mean is subtracted from them, because large means would
 * use up float32's precision.
 */
class Moments {
  readonly sums: Float64Array;
  #shift: Float32Array | undefined;

  constructor(width: number) {
    this.sums = new Float64Array(width);
  }

  add(rows: Float32Array): Float32Array {
    const { length: width } = this.sums;
    this.#shift ??= meanOfRows(rows, width);
    const shift = this.#shift;
    const shifted = new Float32Array(rows.length);
    for (let i = 0; i < rows.length; i++) {
      shifted[i] = rows[i]! - shift[i % width]!;
      this.sums[i % width]! += shifted[i]!;
    }
    return shifted;
  }

  mean(count: number): Float32Array {
    return this.#shift!.map((shift, i) => shift + this.sums[i]! / count);
  }
}

export class LeastSquares {
  readonly #width: number;
  readonly #products: Products;
  readonly #x: Moments;
  readonly #y: Moments;
  readonly #xx: Float64Array;
  readonly #xy: Float64Array;
  #count = 0;

  constructor(width: number, products: Products) {
    this.#width = width;
    this.#products = products;
    [this.#x, this.#y] = [new Moments(width), new Moments(width)];
    [this.#xx, this.#xy] = [new Float64Array(width ** 2), new Float64Array(width ** 2)];
  }

  async add(inputs: Float32Array, outputs: Float32Array): Promise<void> {
    const [x, y] = [this.#x.add(inputs), this.#y.add(outputs)];
    const [xx, xy] = [await this.#products.ofColumns(x, x), await this.#products.ofColumns(x, y)];
    for (let i = 0; i < xx.length; i++) {
      this.#xx[i]! += xx[i]!;
      this.#xy[i]! += xy[i]!;
    }
    this.#count += inputs.length / this.#width;
  }

  solve(): Adapter {
    const [width, count] = [this.#width, this.#count];
    const covariance = (products: Float64Array, { sums }: Moments): Float64Array =>
      products.map(
        (product, i) =>
          (product - (this.#x.sums[Math.floor(i / width)]! * sums[i % width]!) / count) / count,
      );
    const [xx, xy] = [covariance(this.#xx, this.#x), covariance(this.#xy, this.#y)];
    const scale = Float32Array.from(
      { length: width },
      (_, i) => Math.max(1e-10, xx[i * width + i]!) ** -0.5,
    );
    const system = xx.map((value, i) => value * scale[Math.floor(i / width)]! * scale[i % width]!);
    for (let i = 0; i < width; i++) system[i * width + i]! += (RIDGE * width) / count;
    const weights = xy.map((value, i) => value * scale[Math.floor(i / width)]!);
    eliminate(system, weights, width);
    const [mean, meanY] = [this.#x.mean(count), this.#y.mean(count)];
    return { mean, scale, weights: Float32Array.from(weights), meanY };
  }
}

export function meanOfRows(rows: Float32Array, width: number): Float32Array {
  const sums = new Float64Array(width);
  for (let i = 0; i < rows.length; i++) sums[i % width]! += rows[i]!;
  return Float32Array.from(sums, (sum) => (sum * width) / rows.length);
}

/** Solves a x = b in place, leaving x in b. `a` is positive definite, so it needs no pivoting. */
function eliminate(a: Float64Array, b: Float64Array, n: number): void {
  const subtract = (m: Float64Array, row: number, pivot: number, times: number, from = 0): void => {
    for (let j = from; j < n; j++) m[row * n + j]! -= times * m[pivot * n + j]!;
  };
  for (let pivot = 0; pivot < n; pivot++) {
    for (let row = pivot + 1; row < n; row++) {
      // What is left of the matrix stays symmetric, so only its upper half is kept up to date.
      const times = a[pivot * n + row]! / a[pivot * n + pivot]!;
      subtract(a, row, pivot, times, row);
      subtract(b, row, pivot, times);
    }
  }
  for (let row = n - 1; row >= 0; row--) {
    for (let later = row + 1; later < n; later++) subtract(b, row, later, a[row * n + later]!);
    for (let j = 0; j < n; j++) b[row * n + j]! /= a[row * n + row]!;
  }
}
