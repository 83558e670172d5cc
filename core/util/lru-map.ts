/**
 * A map that creates values on first use. Past `size` entries, it evicts the least recently used.
 */
export class LruMap<T> {
  readonly #values = new Map<string, T>();
  readonly #size: number;
  readonly #create: () => T;

  constructor(size: number, create: () => T) {
    this.#size = size;
    this.#create = create;
  }

  /** Returns the value for `name`, creating it if there is none. */
  of(name: string): T {
    const value = this.#values.get(name) ?? this.#create();
    this.#values.delete(name);
    this.#values.set(name, value);
    if (this.#values.size > this.#size) this.#values.delete(this.#values.keys().next().value!);
    return value;
  }
}
