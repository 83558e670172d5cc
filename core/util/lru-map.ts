/** A value for each name, made when first asked for. Past `size`, the least recently used is lost. */
export class LruMap<T> {
  readonly #values = new Map<string, T>();
  readonly #size: number;
  readonly #create: () => T;

  constructor(size: number, create: () => T) {
    this.#size = size;
    this.#create = create;
  }

  of(name: string): T {
    const value = this.#values.get(name) ?? this.#create();
    this.#values.delete(name);
    this.#values.set(name, value);
    if (this.#values.size > this.#size) this.#values.delete(this.#values.keys().next().value!);
    return value;
  }
}
