/**
 * The clock by which a Dispatcher measures how long a backend has been silent. It leaves out the time for which the
 * Dispatcher's own thread was too busy to read its links, which says nothing about any backend.
 */
import { type Cancel, type Clock, every } from "../util/clock.ts";

export class ListeningClock implements Clock {
  readonly #clock: Clock;
  #skippedMs = 0;
  /** While it ticks, it stops at this time until the next tick. */
  #limit = Number.POSITIVE_INFINITY;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  now(): number {
    return Math.min(this.#clock.now() - this.#skippedMs, this.#limit);
  }

  after(delayMs: number, callback: () => void): Cancel {
    return this.#clock.after(delayMs, callback);
  }

  /** Calls `onTick` periodically. However late a tick comes, at most two periods have passed. */
  tickEvery(periodMs: number, onTick: () => void): Cancel {
    const resume = (allowedMs: number): void => {
      const now = this.now();
      this.#skippedMs = this.#clock.now() - now;
      this.#limit = now + allowedMs;
    };
    resume(2 * periodMs);
    const cancel = every(this.#clock, periodMs, () => {
      resume(2 * periodMs);
      onTick();
    });
    return () => {
      cancel();
      resume(Number.POSITIVE_INFINITY);
    };
  }
}
