/** Contains the faults of code that decides only the speed: drafters and scheduling policies. */

import { errorMessage } from "../protocol/errors.ts";
import type { Clock } from "../util/clock.ts";

/** A policy that fails may do so at every step, so each kind of fault is reported once in this time. */
const REPORT_PERIOD_MS = 1000;

export class FaultLog {
  readonly #clock: Clock;
  readonly #onError: (error: Error) => void;
  readonly #reportedAt = new Map<string, number>();

  constructor(clock: Clock, onError: (error: Error) => void) {
    this.#clock = clock;
    this.#onError = onError;
  }

  /** `effect` is a fixed phrase that says what the fault cost. */
  report(effect: string, cause: unknown): void {
    const now = this.#clock.now();
    if (now < (this.#reportedAt.get(effect) ?? Number.NEGATIVE_INFINITY) + REPORT_PERIOD_MS) return;
    this.#reportedAt.set(effect, now);
    this.#onError(new Error(`${effect}: ${errorMessage(cause)}`, { cause }));
  }

  /** A policy's decision, or the fallback's if the policy throws. */
  decide<T>(policy: () => T, fallback: () => T): T {
    try {
      return policy();
    } catch (error) {
      this.report("A step went without one of its policies", error);
      return fallback();
    }
  }
}
