/** Charges a backend for its own drafting, which takes no virtual time by itself. */

import type { Drafting, DraftSubject } from "../../core/protocol/draft.ts";
import type { Cancel, Clock } from "../../core/util/clock.ts";

/** Measured on one EPYC core, by timing the calls of the drafter on chat text. */
const [INDEX_MS, LEARN_MS, DRAFT_MS, NODE_MS] = [0.003, 0.02, 0.02, 0.011];

/** One backend's time, which runs ahead of everyone else's while it computes. */
export class BusyClock implements Clock {
  readonly #shared: Clock;
  #busyUntil = 0;

  constructor(shared: Clock) {
    this.#shared = shared;
  }

  now(): number {
    return Math.max(this.#busyUntil, this.#shared.now());
  }

  after(delayMs: number, callback: () => void): Cancel {
    return this.#shared.after(this.now() - this.#shared.now() + delayMs, callback);
  }

  charging(drafting: Drafting, { prompt }: DraftSubject): Drafting {
    this.#spend(INDEX_MS * prompt.length);
    return {
      commit: (tokens, hints, learns = true) => {
        this.#spend((learns ? LEARN_MS : INDEX_MS) * tokens.length);
        drafting.commit(tokens, hints, learns);
      },
      draft: (...limits) => {
        const draft = drafting.draft(...limits);
        this.#spend(DRAFT_MS + NODE_MS * draft.tokens.length);
        return draft;
      },
      close: () => drafting.close(),
    };
  }

  #spend(ms: number): void {
    this.#busyUntil = this.now() + ms;
  }
}
