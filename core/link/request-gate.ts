/** Cloudflare lets an object wait for the headers of six requests at once, and queues the rest. */
const MAX_PENDING = 6;

/** Queues requests where we can still add to them, and knows when there is room to spare. */
export class RequestGate {
  readonly #queue: (() => void)[] = [];
  #pending = 0;

  get hasSpareRoom(): boolean {
    return this.#pending < MAX_PENDING / 2;
  }

  async pass<T>(request: () => Promise<T>): Promise<T> {
    if (this.#pending < MAX_PENDING) this.#pending++;
    else await new Promise<void>((resolve) => this.#queue.push(resolve));
    try {
      return await request();
    } finally {
      const next = this.#queue.shift();
      if (next) next();
      else this.#pending--;
    }
  }
}
