/** An exit's logits cover a trimmed vocabulary. This makes whole rows of them, for the sampler. */
import { type RowLogits, viewRows } from "../../../wasm/verify-tree.ts";

export class ExitLogits {
  readonly #tokens: readonly number[];
  readonly #row: Float32Array;

  constructor(tokens: readonly number[], vocabSize: number) {
    this.#tokens = tokens;
    this.#row = new Float32Array(vocabSize).fill(Number.NEGATIVE_INFINITY);
  }

  get length(): number {
    return this.#tokens.length;
  }

  /** The rows share one buffer, so each is valid only until the next is asked for. */
  expandRows(logits: Float32Array, firstRow: number): RowLogits {
    const trimmedRows = viewRows(logits, this.length, firstRow);
    return (row) => {
      const trimmed = trimmedRows(row);
      for (let i = 0; i < trimmed.length; i++) this.#row[this.#tokens[i]!] = trimmed[i]!;
      return this.#row;
    };
  }
}
