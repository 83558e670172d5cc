const WORD_BITS = 32;
const ALL_ONES = 2 ** WORD_BITS - 1;

/**
 * Counts how many of a prediction's tokens appear, in order, in the answer: the length of their
 * longest common subsequence. It depends on the two texts alone, and not on what was drafted.
 *
 * This is the bit-vector method of Crochemore et al., fed the answer as it grows. A token touches
 * only the words where the prediction has it and those that a carry reaches, so it costs at most
 * one operation for every 32 tokens of the prediction.
 */
export class PredictionUsage {
  /** For each token, the words in which it occurs: an index, then a mask, in rising order. */
  readonly #places = new Map<number, number[]>();
  /** Each zero bit is one matched token. */
  readonly #row: Uint32Array;
  /** The words from here on are all ones, so a carry that reaches them leaves the row. */
  #end = 0;
  #accepted = 0;
  #read = 0;

  constructor(prediction: readonly number[]) {
    this.#row = new Uint32Array(Math.ceil(prediction.length / WORD_BITS)).fill(ALL_ONES);
    for (const [i, token] of prediction.entries()) {
      const [word, bit] = [Math.floor(i / WORD_BITS), 1 << (i % WORD_BITS)];
      const places = this.#places.get(token);
      if (!places) this.#places.set(token, [word, bit]);
      else if (places.at(-2) === word) places[places.length - 1]! |= bit;
      else places.push(word, bit);
    }
  }

  /** Reads up to `limit` more tokens of the answer, and returns the count for those read so far. */
  read(output: readonly number[], limit = Number.POSITIVE_INFINITY): number {
    const end = Math.min(output.length, this.#read + limit);
    for (; this.#read < end; this.#read++) {
      const places = this.#places.get(output[this.#read]!);
      if (places && this.#match(places)) this.#accepted++;
    }
    return this.#accepted;
  }

  /** row = (row + (row & mask)) | (row & ~mask). A carry out of the row is one more match. */
  #match(places: readonly number[]): boolean {
    const row = this.#row;
    let [word, next, carry] = [0, 0, 0];
    while (carry ? word < this.#end : next < places.length) {
      if (!carry) word = places[next]!;
      let mask = 0;
      if (next < places.length && places[next] === word) {
        mask = places[next + 1]!;
        next += 2;
      }
      const bits = row[word]!;
      const sum = bits + ((bits & mask) >>> 0) + carry;
      row[word++] = sum | (bits & ~mask);
      carry = Number(sum > ALL_ONES);
    }
    this.#end = Math.max(this.#end, word);
    return carry === 1;
  }
}
