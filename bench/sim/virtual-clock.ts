import { setImmediate as settle } from "node:timers/promises";
import type { Cancel, Clock } from "../../core/util/clock.ts";

interface Timer {
  at: number;
  callback(): void;
}

/** Time that jumps from one timer to the next. Timers for the same moment fire in order. */
export class VirtualClock implements Clock {
  readonly #timers: Timer[] = [];
  #now = 0;

  get pending(): number {
    return this.#timers.length;
  }

  now(): number {
    return this.#now;
  }

  after(delayMs: number, callback: () => void): Cancel {
    const timer = { at: this.#now + Math.max(0, delayMs), callback };
    this.#timers.splice(this.#timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer);
    return () => {
      const index = this.#timers.indexOf(timer);
      if (index >= 0) this.#timers.splice(index, 1);
    };
  }

  /** Lets time pass until the work is done. */
  async run<T>(work: Promise<T>, limitMs = 600_000): Promise<T> {
    let isDone = false;
    const finish = (): void => {
      isDone = true;
    };
    work.then(finish, finish);
    const deadline = this.#now + limitMs;
    for (await settle(); !isDone; await settle()) {
      const timer = this.#timers.shift();
      if (!timer || timer.at > deadline) throw new Error("The simulated work never ends.");
      this.#now = timer.at;
      timer.callback();
    }
    return work;
  }
}
