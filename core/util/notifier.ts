import type { Clock } from "./clock.ts";

/** Wakes whoever is waiting for something to change. It remembers nothing: wait in a loop. */
export class Notifier {
  readonly #waiters = new Set<() => void>();

  notify(): void {
    for (const wake of [...this.#waiters]) wake();
  }

  wait(timeout?: { clock: Clock; ms: number }): Promise<void> {
    return new Promise((resolve) => {
      const cancel = timeout?.clock.after(timeout.ms, () => wake());
      const wake = (): void => {
        cancel?.();
        this.#waiters.delete(wake);
        resolve();
      };
      this.#waiters.add(wake);
    });
  }

  /** Resolves to whether the condition came true in time. */
  async until(condition: () => boolean, clock: Clock, timeoutMs: number): Promise<boolean> {
    const deadline = clock.now() + timeoutMs;
    while (!condition() && clock.now() < deadline) {
      await this.wait({ clock, ms: deadline - clock.now() });
    }
    return condition();
  }
}
