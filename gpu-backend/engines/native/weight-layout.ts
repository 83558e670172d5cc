/**
 * Decides where each tensor lies in the packed weights file. The layout is worked out from the
 * checkpoint at every start, and the file holds only numbers, so a damaged one cannot move a read.
 */
import { type Matrix, padded } from "../../model-files/matrix.ts";
import type { Quant } from "../../model-files/quantize.ts";
import { BLOCK, type Format, roundUp } from "./bindings.ts";
import { pack, packedBytes } from "./pack.ts";

export interface PackedVector {
  offset: number;
  /** With its padding. */
  length: number;
}

export interface PackedMatrix {
  offset: number;
  format: Format;
  /** With their padding. */
  outputs: number;
  inputs: number;
}

export class WeightLayout {
  readonly quant: Quant;
  bytes = 0;
  readonly #writers: (() => Iterable<ArrayBufferView>)[] = [];

  constructor(quant: Quant) {
    this.quant = quant;
  }

  /** Vectors laid end to end, in F32. */
  vector(...parts: Matrix[]): PackedVector {
    const width = parts.reduce((total, part) => total + part.columns, 0);
    const length = roundUp(width, BLOCK);
    const offset = this.#add(4 * length, () => [
      ...parts.map((part) => part.read(0, 1)),
      new Float32Array(length - width),
    ]);
    return { offset, length };
  }

  /** A layer's weights, as [outputs, inputs]. In `f32`, 16-bit ones stay in 16 bits, which is exact. */
  linear(matrix: Matrix): PackedMatrix {
    return this.matrix(matrix, ({ f32: matrix.dtype, q8: "Q8", q4: "Q4" } as const)[this.quant]);
  }

  /** An embedding or an output head. At 4 bits these lose too much, so they keep 8. */
  table(matrix: Matrix): PackedMatrix {
    return this.matrix(matrix, this.quant === "f32" ? matrix.dtype : "Q8");
  }

  matrix(matrix: Matrix, format: Format): PackedMatrix {
    const whole = padded(matrix, roundUp(matrix.rows, BLOCK), roundUp(matrix.columns, BLOCK));
    const offset = this.#add(packedBytes(whole, format), () => pack(whole, format));
    return { offset, format, outputs: whole.rows, inputs: whole.columns };
  }

  /** The file's contents. The checkpoint must still be open. */
  *contents(): Generator<ArrayBufferView> {
    for (const write of this.#writers) yield* write();
  }

  #add(bytes: number, write: () => Iterable<ArrayBufferView>): number {
    this.#writers.push(write);
    this.bytes += bytes;
    return this.bytes - bytes;
  }
}
