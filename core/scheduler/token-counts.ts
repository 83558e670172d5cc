/** The distinct tokens of a prompt and its answer, each with how often it occurs in the answer. */
export interface TokenCounts {
  tokens: Int32Array;
  counts: Int32Array;
}

/**
 * Counts an answer's tokens as they are committed, for the penalties. A step then costs at most one
 * pass over the vocabulary, as sampling does, however long the answer is.
 */
export class TokenCounter {
  readonly #indexes = new Map<number, number>();
  #tokens = new Int32Array(16);
  #counts = new Int32Array(16);

  constructor(prompt: readonly number[] = []) {
    for (const token of prompt) if (!this.#indexes.has(token)) this.#insert(token);
  }

  /** Views, which hold until the next `add`. */
  get counted(): TokenCounts {
    const { size } = this.#indexes;
    return { tokens: this.#tokens.subarray(0, size), counts: this.#counts.subarray(0, size) };
  }

  add(tokens: readonly number[]): void {
    for (const token of tokens) {
      const index = this.#indexes.get(token) ?? this.#insert(token);
      this.#counts[index]!++;
    }
  }

  #insert(token: number): number {
    const index = this.#indexes.size;
    if (index === this.#tokens.length) {
      this.#tokens = doubled(this.#tokens);
      this.#counts = doubled(this.#counts);
    }
    this.#indexes.set(token, index);
    this.#tokens[index] = token;
    return index;
  }
}

function doubled(values: Int32Array): Int32Array<ArrayBuffer> {
  const larger = new Int32Array(2 * values.length);
  larger.set(values);
  return larger;
}
