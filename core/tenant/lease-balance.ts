/** A holder's part of one limit: what it uses, what it has to spare, and the requests that wait. */
import type { Demand, Grant } from "./tenant-ledger.ts";

interface Waiter {
  /** A reply after this time refuses the request, even if it is not final. */
  deadline: number;
  settle(isAdmitted: boolean): void;
}

/** Spare capacity is asked for in proportion to the requests of this long. */
const DEMAND_WINDOW_MS = 10_000;
/** It is meant to last this many sync periods, which leaves room for bursts. */
const SPARE_PERIODS = 3;

export class LeaseBalance {
  used = 0;
  spare = 0;
  /** Whether the ledger's last reply gave all that was asked for. */
  isAmple = true;
  /** Whether an admission is held until it is released, as a slot is, or is spent for good. */
  readonly #isHeld: boolean;
  readonly #arrivals: number[] = [];
  #waiters: Waiter[] = [];

  constructor(kind: "held" | "spent") {
    this.#isHeld = kind === "held";
  }

  get waiting(): number {
    return this.#waiters.length;
  }

  /** Notes a request, and admits it from the spare capacity if there is any. */
  tryTake(now: number): boolean {
    this.#arrivals.push(now);
    return this.#takeSpare();
  }

  /** Resolves with whether the request is admitted. */
  wait(deadline: number): Promise<boolean> {
    return new Promise((settle) => this.#waiters.push({ deadline, settle }));
  }

  /** Gives the waiting requests what they need of `count`, and keeps the rest. */
  addSpare(count: number): void {
    this.spare += count;
    while (this.#waiters.length > 0 && this.#takeSpare()) this.#waiters.shift()!.settle(true);
  }

  /** Describes the need for a sync, and gives up the spare capacity that is beyond it. */
  describe(now: number, periodMs: number): Demand {
    const stale = this.#arrivals.findLastIndex((at) => at < now - DEMAND_WINDOW_MS);
    this.#arrivals.splice(0, stale + 1);
    const recent = this.#arrivals.length;
    // One request is no sign of more, and to hold spare capacity costs a sync in every period.
    const wanted =
      recent < 2 ? 0 : 1 + Math.ceil((recent * SPARE_PERIODS * periodMs) / DEMAND_WINDOW_MS);
    this.spare = Math.min(this.spare, wanted);
    const demand = { used: this.used, waiting: this.waiting, spare: this.spare, wanted };
    if (!this.#isHeld) this.used = 0;
    return demand;
  }

  /** Applies the reply to `demand`. Returns whether spare capacity was recalled. */
  apply(demand: Demand, { admitted, lent, maxSpare, isFinal }: Grant, now: number): boolean {
    const served = this.#waiters.splice(0, admitted);
    for (const { settle } of served) settle(true);
    if (this.#isHeld) this.used += served.length;
    this.addSpare(lent + admitted - served.length);

    // A request that came after the sync left has not been judged yet.
    const judged = isFinal ? demand.waiting - admitted : 0;
    const refused = this.#waiters.filter((waiter, i) => i < judged || now >= waiter.deadline);
    this.#waiters = this.#waiters.filter((waiter) => !refused.includes(waiter));
    for (const { settle } of refused) settle(false);

    this.isAmple = admitted === demand.waiting && maxSpare >= Math.max(1, demand.wanted);
    const isRecalled = maxSpare === 0 && this.spare > 0;
    this.spare = Math.min(this.spare, maxSpare);
    return isRecalled;
  }

  /** Admits every waiting request, because the ledger cannot be reached. */
  admitAll(): void {
    for (const { settle } of this.#waiters.splice(0)) {
      this.used++;
      settle(true);
    }
  }

  #takeSpare(): boolean {
    if (this.spare === 0) return false;
    this.spare--;
    this.used++;
    return true;
  }
}
