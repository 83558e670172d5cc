import { Notifier } from "./notifier.ts";

/** An unbounded async queue with one reader. The writer must limit how much it pushes. */
export class Channel<T> implements AsyncIterable<T> {
  readonly #items: T[] = [];
  readonly #changed = new Notifier();
  #closed = false;

  push(item: T): void {
    if (this.#closed) return;
    this.#items.push(item);
    this.#changed.notify();
  }

  /** Ends the iteration once the reader has taken what is already queued. */
  close(): void {
    this.#closed = true;
    this.#changed.notify();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T> {
    for (;;) {
      while (this.#items.length > 0) yield this.#items.shift()!;
      if (this.#closed) return;
      await this.#changed.wait();
    }
  }
}
