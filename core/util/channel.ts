import { Notifier } from "./notifier.ts";

/** A queue that one reader iterates over. The writer is responsible for bounding it. */
export class Channel<T> implements AsyncIterable<T> {
  readonly #items: T[] = [];
  readonly #changed = new Notifier();
  #closed = false;

  push(item: T): void {
    if (this.#closed) return;
    this.#items.push(item);
    this.#changed.notify();
  }

  /** The reader still gets what is queued. */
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
