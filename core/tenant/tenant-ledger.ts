/**
 * One tenant's limits, shared among the holders that admit its requests (see `tenant-lease.ts`). A
 * holder is lent spare capacity, so that most requests are admitted with no call to the ledger. At a
 * limit the loans are recalled, and a request is refused only once they are all back.
 */
import type { Clock } from "../util/clock.ts";

export interface TenantLimits {
  concurrentRequests?: number | undefined;
  requestsPerMinute?: number | undefined;
}

/** A holder's need under one limit. */
export interface Demand {
  /** Slots in use now, or requests admitted from spare capacity since the last sync. */
  used: number;
  /** Requests that are waiting for the reply. */
  waiting: number;
  /** The spare capacity that the holder keeps, and how much it would like to have. */
  spare: number;
  wanted: number;
}

export interface Grant {
  /** How many of the waiting requests may run. */
  admitted: number;
  /** Spare capacity to add, and the most that the holder may keep. */
  lent: number;
  maxSpare: number;
  /** Whether the other waiting requests are refused. If not, some holder may yet return capacity. */
  isFinal: boolean;
}

export interface LeaseRequest {
  slots: Demand;
  requests: Demand;
}

export interface LeaseReply {
  slots: Grant;
  requests: Grant;
  /** Whether the holder must report each freed slot at once, because the limit is near. */
  reportsAtOnce: boolean;
  /** What is left of the minute's allowance, and how long until one more request fits in it. */
  requestsLeft: number;
  retryAfterMs: number;
  /** The time that the holder should leave between its syncs. */
  gapMs: number;
}

interface Holder {
  /** In use or spare. */
  slots: number;
  spareRequests: number;
  reportsAtOnce: boolean;
  /** Whether all its slots are certainly in use. */
  isCurrent: boolean;
  expiresAt: number;
}

/** A holder that has been silent this long is treated as dead, and its share is free again. */
export const HOLDER_MS = 15_000;
/** The holders are paced to this many calls a second: a quarter of an object's soft limit. */
export const MAX_SYNCS_PER_SECOND = 250;
/** With gaps longer than this, a recall would take too long to wait for, so there are none. */
export const MAX_RECALL_GAP_MS = 1000;
/** With gaps longer than this, the end of an answer does not wait to report its slot. */
const MAX_AT_ONCE_GAP_MS = 100;
/** After a request finds a limit reached, nothing is lent for this long. */
const RECALL_MS = 5000;
const MINUTE_MS = 60_000;

export class TenantLedger {
  readonly #clock: Clock;
  readonly #holders = new Map<string, Holder>();
  readonly #recallsUntil = { slots: Number.NEGATIVE_INFINITY, requests: Number.NEGATIVE_INFINITY };
  /** When the minute's allowance will be whole again (the generic cell rate algorithm). */
  #restoredAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Whether there is nothing to remember. */
  get isIdle(): boolean {
    const now = this.#clock.now();
    return now >= this.#restoredAt && this.#holders.values().every((one) => one.expiresAt <= now);
  }

  /** Replaces what is known of one holder, and gives it what it needs, as far as the limits allow. */
  sync(id: string, request: LeaseRequest, limits: TenantLimits): LeaseReply {
    const now = this.#clock.now();
    const wasAtOnce = this.#holders.get(id)?.reportsAtOnce ?? false;
    this.#holders.delete(id);
    const others = this.#sumHolders(now);
    const { concurrentRequests = Number.POSITIVE_INFINITY, requestsPerMinute } = limits;
    const gapMs = this.#measureGap();

    const freeSlots = concurrentRequests - request.slots.used - others.slots;
    const slots = this.#divide("slots", request.slots, freeSlots);
    const reportsAtOnce = slots.maxSpare === 0 && gapMs <= MAX_AT_ONCE_GAP_MS;

    this.#charge(request.requests.used, requestsPerMinute);
    const freeRequests = this.#countLeft(requestsPerMinute) - others.spareRequests;
    const requests = this.#divide("requests", request.requests, freeRequests);
    this.#charge(requests.admitted, requestsPerMinute);

    const spareSlots = request.slots.spare + slots.lent;
    this.#holders.set(id, {
      slots: request.slots.used + slots.admitted + spareSlots,
      spareRequests: request.requests.spare + requests.lent,
      reportsAtOnce,
      // Until this reply reaches it, a holder that was not reporting at once may free a slot unseen.
      isCurrent: reportsAtOnce && spareSlots === 0 && (wasAtOnce || request.slots.used === 0),
      expiresAt: now + HOLDER_MS + 2 * gapMs,
    });
    return {
      slots: { ...slots, isFinal: others.areCurrent },
      requests: { ...requests, isFinal: others.spareRequests === 0 },
      reportsAtOnce,
      requestsLeft: freeRequests - requests.admitted,
      retryAfterMs: this.#measureWait(requestsPerMinute),
      gapMs,
    };
  }

  /** Frees a holder's share. */
  forget(id: string): void {
    this.#holders.delete(id);
  }

  /** Drops the holders that have expired, and adds up the rest. */
  #sumHolders(now: number): { slots: number; spareRequests: number; areCurrent: boolean } {
    const total = { slots: 0, spareRequests: 0, areCurrent: true };
    for (const [id, holder] of this.#holders) {
      if (holder.expiresAt <= now) {
        this.#holders.delete(id);
        continue;
      }
      total.slots += holder.slots;
      total.spareRequests += holder.spareRequests;
      total.areCurrent &&= holder.isCurrent || holder.slots === 0;
    }
    return total;
  }

  /** The holder that is syncing is not in the map at this point. */
  #measureGap(): number {
    return (1000 * (this.#holders.size + 1)) / MAX_SYNCS_PER_SECOND;
  }

  /** Admits the waiting requests that fit, and lends up to an equal share of half of what is left. */
  #divide(limit: keyof LeaseRequest, demand: Demand, free: number): Omit<Grant, "isFinal"> {
    const now = this.#clock.now();
    const admitted = Math.max(0, Math.min(demand.waiting, free - demand.spare));
    if (admitted < demand.waiting && this.#measureGap() <= MAX_RECALL_GAP_MS)
      this.#recallsUntil[limit] = now + RECALL_MS;
    const share = Math.floor(Math.max(0, free - admitted) / (2 * (this.#holders.size + 1)));
    const maxSpare = now < this.#recallsUntil[limit] ? 0 : share;
    const lent = Math.max(0, Math.min(demand.wanted, maxSpare) - demand.spare);
    return { admitted, lent, maxSpare };
  }

  #charge(requests: number, perMinute: number | undefined): void {
    if (!perMinute || requests === 0) return;
    const from = Math.max(this.#clock.now(), this.#restoredAt);
    this.#restoredAt = from + (requests * MINUTE_MS) / perMinute;
  }

  #countLeft(perMinute: number | undefined): number {
    if (!perMinute) return Number.POSITIVE_INFINITY;
    // Whole milliseconds, so that rounding errors cannot cost a request.
    const debtMs = Math.floor(Math.max(0, this.#restoredAt - this.#clock.now()));
    return Math.floor(((MINUTE_MS - debtMs) * perMinute) / MINUTE_MS);
  }

  #measureWait(perMinute: number | undefined): number {
    if (!perMinute) return 0;
    return Math.max(0, this.#restoredAt + MINUTE_MS / perMinute - MINUTE_MS - this.#clock.now());
  }
}
