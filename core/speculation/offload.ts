import { Ewma } from "../util/statistics.ts";
import type { DraftingTime } from "./drafting-time.ts";
import type { Supply } from "./wait-or-step.ts";

/**
 * The edge's drafts as the controller sees them beside a complete replica. They add no tokens, so
 * their advantage is the time that the backend would take to make them itself.
 */
export class Offload implements Supply {
  advantage = 0;
  readonly #drafts: Supply;
  readonly #time: DraftingTime;
  readonly #waitMs = new Ewma(0.3);
  #request: { at: number; sentAt: number } | undefined;

  constructor(drafts: Supply, time: DraftingTime) {
    this.#drafts = drafts;
    this.#time = time;
  }

  get lagMs(): number {
    return this.#drafts.lagMs;
  }

  get waitMs(): number {
    return this.#waitMs.value || Number.POSITIVE_INFINITY;
  }

  get awaitedSince(): number | undefined {
    return this.#drafts.awaitedSince;
  }

  get hasRequested(): boolean {
    return this.#request !== undefined;
  }

  stopWaiting(): void {
    if (this.awaitedSince !== undefined) this.advantage = 0;
  }

  recordRequest(at: number, now: number): void {
    this.#request = { at, sentAt: now };
  }

  /** A request leaves only once the backend has made its own drafts, which is no part of the wait. */
  recordReply(at: number, now: number): void {
    if (at !== this.#request?.at) return;
    this.#waitMs.add(Math.max(1e-3, now - this.#request.sentAt - this.#time.spentMs));
  }
}
