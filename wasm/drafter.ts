/** The n-gram drafter, as the Dispatcher, the backend and the benchmarks all use it. */
import {
  type Draft,
  type Drafting,
  type DraftSubject,
  type Hint,
  MAX_DRAFT_NODES,
  MAX_INPUT_TOKENS,
} from "../core/protocol/draft.ts";
import type { Heap } from "./heap.ts";
import type { Segment } from "./segment.ts";

/** Raise this when the layout or the meaning of the learnt weights changes. */
export const WEIGHTS_VERSION = 1;
export const MAX_SEGMENTS = 32;
const SEPARATOR = -1;

/** Drafts from one datastore, which starts empty. */
export class Drafter {
  /** What earlier answers have taught. A sequence starts from these, and learns on its own copy. */
  weights: Uint8Array | undefined;
  readonly #heap: Heap;
  readonly #store: number;

  constructor(heap: Heap) {
    this.#heap = heap;
    this.#store = heap.allocating((kernel) => kernel.createStore());
  }

  /** Takes effect at once, in open sequences too. The caller still owns the segments. */
  useSegments(segments: readonly Segment[]): void {
    const { kernel } = this.#heap;
    kernel.clearStore(this.#store);
    for (const { address, length, cacheAddress, cacheSlots } of segments.slice(-MAX_SEGMENTS)) {
      kernel.addSegment(this.#store, address, length, cacheAddress, cacheSlots);
    }
  }

  open(subject: DraftSubject): NgramDrafting {
    return new NgramDrafting(this.#heap, this.#store, subject, this.weights);
  }

  /** Every sequence must be closed first. */
  free(): void {
    this.#heap.kernel.freeStore(this.#store);
  }
}

export class NgramDrafting implements Drafting {
  readonly #heap: Heap;
  #address: number | undefined;
  #at = 0;

  constructor(
    heap: Heap,
    store: number,
    { prompt, prediction, seed, choice, temperature }: DraftSubject,
    weights: Uint8Array | undefined,
  ) {
    this.#heap = heap;
    this.#address = heap.allocating((k) => k.createSequence(store, seed, choice, temperature));
    const predicted = prediction.length
      ? [...prediction.slice(0, MAX_INPUT_TOKENS), SEPARATOR]
      : [];
    const input = predicted.concat(prompt.length ? prompt.slice(-MAX_INPUT_TOKENS) : [SEPARATOR]);
    try {
      this.#reserve(input.length);
    } catch (error) {
      this.close();
      throw error;
    }
    for (const token of input) heap.kernel.addInput(this.#sequence, token);
    if (weights) this.#weights.set(weights);
  }

  commit(tokens: readonly number[], hints: readonly Hint[][] = [], learns = true): void {
    const { kernel } = this.#heap;
    this.#reserve(tokens.length);
    for (const [i, token] of tokens.entries()) {
      kernel.commit(this.#sequence, token, learns);
      for (const [rank, hint] of (hints[i] ?? []).entries())
        kernel.hint(this.#sequence, rank, ...hint);
    }
    this.#at += tokens.length;
  }

  draft(maxNodes: number, minChance: number, minNodes = 0): Draft {
    const heap = this.#heap;
    const count = heap.kernel.draft(this.#sequence, maxNodes, minChance, minNodes);
    const column = (index: number): number =>
      heap.kernel.draftAddress() + index * 4 * MAX_DRAFT_NODES;
    return {
      at: this.#at,
      tokens: Array.from(heap.ints(column(0), count)),
      parents: Array.from(heap.ints(column(1), count)),
      chances: Array.from(heap.floats(column(2), count)),
    };
  }

  /** How often the last `order` tokens of the answer occur in the datastore. */
  occurrences(order: number): number {
    return this.#heap.kernel.occurrences(this.#sequence, order);
  }

  learntWeights(): Uint8Array {
    return this.#weights.slice();
  }

  close(): void {
    if (this.#address !== undefined) this.#heap.kernel.freeSequence(this.#address);
    this.#address = undefined;
  }

  get #sequence(): number {
    if (this.#address === undefined) throw new Error("The sequence's draft state is closed.");
    return this.#address;
  }

  get #weights(): Uint8Array {
    const { kernel } = this.#heap;
    return this.#heap.bytes(kernel.weightsAddress(this.#sequence), kernel.weightsBytes());
  }

  #reserve(tokens: number): void {
    this.#heap.allocating((kernel) => kernel.reserve(this.#sequence, tokens));
  }
}
