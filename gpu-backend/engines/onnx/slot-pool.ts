/** Allocates KV slots, one for each token. Slots are reference-counted, so prefixes are shared. */
export class SlotPool {
  readonly #holders: Uint32Array;
  readonly #caches = new Map<number, number[]>();
  /**
   * Freed slots are reused first, so that memory that was never written does not become resident.
   */
  readonly #freed: number[] = [];
  #fresh = 0;

  constructor(capacity: number) {
    this.#holders = new Uint32Array(capacity);
  }

  get free(): number {
    return this.#holders.length - this.#fresh + this.#freed.length;
  }

  listSlots(cache: number): readonly number[] {
    return this.#caches.get(cache) ?? [];
  }

  /** Adds a slot to the end of a cache, and returns it. */
  extend(cache: number): number {
    if (this.free === 0) throw new Error("The KV cache is full.");
    const slot = this.#freed.pop() ?? this.#fresh++;
    this.#holders[slot] = 1;
    if (!this.#caches.get(cache)?.push(slot)) this.#caches.set(cache, [slot]);
    return slot;
  }

  fork(source: number, target: number, length: number): void {
    const shared = this.listSlots(source).slice(0, length);
    for (const slot of shared) this.#holders[slot]!++;
    this.release(target);
    this.#caches.set(target, shared);
  }

  release(cache: number): void {
    // Last slot first, so that the next cache gets them back in ascending order.
    for (const slot of this.listSlots(cache).toReversed()) {
      if (--this.#holders[slot]! === 0) this.#freed.push(slot);
    }
    this.#caches.delete(cache);
  }
}
