import type { Clock } from "./clock.ts";

/**
 * An async condition variable. A notification with no waiter is lost, so check the condition in a
 * loop, or use `until`.
 */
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

  /** Waits until `condition` holds or the timeout passes, and returns whether it holds. */
  async until(condition: () => boolean, clock: Clock, timeoutMs: number): Promise<boolean> {
    const deadline = clock.now() + timeoutMs;
    while (!condition() && clock.now() < deadline) {
      await this.wait({ clock, ms: deadline - clock.now() });
    }
    return condition();
  }
}
