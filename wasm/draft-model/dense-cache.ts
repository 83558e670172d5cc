/** One sequence's keys and values for a draft model. Each cell has a slot, and a mask says who sees which. */

import type { Cell } from "../../core/modes/draft-model/draft-model.ts";
import type { Manifest } from "../../core/modes/draft-model/drafter-files.ts";

/** Slots come in blocks, so that WebGPU meets few shapes. */
const BLOCK = 32;
/** Shaders need not support infinities. */
const HIDDEN = -1e30;

export class DenseCache {
  /** Keys, then values, for each layer: [slots, kvHeads × headSize]. */
  entries: Float32Array[];
  readonly #width: number;
  readonly #group: number;
  readonly #slots = new Map<Cell, number>();
  readonly #freed: number[] = [];

  constructor({ layers, heads, kvHeads, headSize }: Manifest) {
    this.#width = kvHeads * headSize;
    this.#group = heads / kvHeads;
    this.entries = Array.from({ length: 2 * layers }, () => new Float32Array(BLOCK * this.#width));
  }

  get slots(): number {
    return this.entries[0]!.length / this.#width;
  }

  /** Additive, over the slots and then the cells, and repeated for each query head of a group. */
  maskFor(cells: readonly Cell[]): Float32Array {
    const length = this.slots + cells.length;
    const mask = new Float32Array(cells.length * this.#group * length).fill(HIDDEN);
    const rows = new Map(cells.map((cell, row) => [cell, row]));
    for (const [row, cell] of cells.entries()) {
      const line = row * this.#group * length;
      for (let one: Cell | undefined = cell; one; one = one.parent)
        mask[line + (this.#slots.get(one) ?? this.slots + rows.get(one)!)] = 0;
      for (let head = 1; head < this.#group; head++)
        mask.copyWithin(line + head * length, line, line + length);
    }
    return mask;
  }

  /** `fresh` is the graph's output for these cells, in the order of `entries`. */
  add(cells: readonly Cell[], fresh: Float32Array): void {
    const width = this.#width;
    for (const [row, cell] of cells.entries()) {
      const slot = this.#freed.pop() ?? this.#slots.size;
      if (slot === this.slots) this.#grow();
      this.#slots.set(cell, slot);
      for (const [i, floats] of this.entries.entries()) {
        const from = (i * cells.length + row) * width;
        floats.set(fresh.subarray(from, from + width), slot * width);
      }
    }
  }

  forget(cell: Cell): void {
    const slot = this.#slots.get(cell);
    if (this.#slots.delete(cell)) this.#freed.push(slot!);
  }

  #grow(): void {
    this.entries = this.entries.map((floats) => {
      const larger = new Float32Array(floats.length + BLOCK * this.#width);
      larger.set(floats);
      return larger;
    });
  }
}
