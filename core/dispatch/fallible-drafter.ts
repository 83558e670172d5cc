/**
 * Holds a drafter that may fail or run out of memory. Drafts decide only the speed, so its first
 * error is reported, the drafter is closed, and the answer goes on without it.
 */
export class FallibleDrafter<D extends { close(): void }> {
  readonly #onError: (error: unknown) => void;
  #drafter: D | undefined;

  constructor(open: () => D | undefined, onError: (error: unknown) => void) {
    this.#onError = onError;
    try {
      this.#drafter = open();
    } catch (error) {
      onError(error);
    }
  }

  /** Returns nothing if there is no drafter, or if `work` throws. */
  use<T>(work: (drafter: D) => T): T | undefined {
    try {
      return this.#drafter && work(this.#drafter);
    } catch (error) {
      this.fail(error);
      return undefined;
    }
  }

  async useAsync<T>(work: (drafter: D) => Promise<T>): Promise<T | undefined> {
    try {
      return this.#drafter && (await work(this.#drafter));
    } catch (error) {
      this.fail(error);
      return undefined;
    }
  }

  fail(error: unknown): void {
    if (this.#drafter) this.#onError(error);
    this.close();
  }

  close(): void {
    const drafter = this.#drafter;
    this.#drafter = undefined;
    try {
      drafter?.close();
    } catch (error) {
      this.#onError(error);
    }
  }
}
