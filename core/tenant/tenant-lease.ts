/**
 * Admits one tenant's requests from capacity that its ledger has lent, and gathers its usage. Both go
 * to the ledger in one periodic call, the sync. While the ledger cannot be reached, requests run.
 */
import type { Cancel, Clock } from "../util/clock.ts";
import { addAll, type Samples } from "../util/metrics.ts";
import { Notifier } from "../util/notifier.ts";
import { LeaseBalance } from "./lease-balance.ts";
import {
  HOLDER_MS,
  type LeaseReply,
  type LeaseRequest,
  MAX_RECALL_GAP_MS,
} from "./tenant-ledger.ts";

/** A batch is sent again until it is acknowledged, and its id lets the receiver count it once. */
export interface UsageBatch {
  id: string;
  samples: Samples;
}

export interface TenantLeaseOptions {
  clock: Clock;
  sync(request: LeaseRequest, usage: UsageBatch | undefined): Promise<LeaseReply>;
  createId(): string;
  onFailure?(error: unknown): void;
}

export interface RateVerdict extends Pick<LeaseReply, "requestsLeft" | "retryAfterMs"> {
  isAdmitted: boolean;
}

/** The time between syncs while there is usage to send or spare capacity to answer for. */
const PERIOD_MS = 1000;
/** The time between syncs while there are only slots in use. */
const RENEW_MS = HOLDER_MS / 3;
/** A request that waits for a recall asks again this often. */
const RETRY_MS = 200;
/** Usage that cannot be sent is dropped after this many failed syncs. */
const MAX_FAILURES = 60;

export class TenantLease {
  readonly #options: TenantLeaseOptions;
  readonly #slots = new LeaseBalance("held");
  readonly #requests = new LeaseBalance("spent");
  /** By request id. The choices of one request share a slot. */
  readonly #holds = new Map<string, { answers: number; admission: Promise<boolean> }>();
  readonly #synced = new Notifier();
  #samples: Samples | undefined;
  #unacknowledged: UsageBatch | undefined;
  #reply: LeaseReply | undefined;
  #isSyncing = false;
  /** Whether somebody waits for the ledger to hear of a change. */
  #isUrgent = false;
  #syncedAt = Number.NEGATIVE_INFINITY;
  #failures = 0;
  #cancelTimer: Cancel | undefined;

  constructor(options: TenantLeaseOptions) {
    this.#options = options;
  }

  /** Whether it holds nothing, and so can be dropped. */
  get isIdle(): boolean {
    const sinceSyncMs = this.#options.clock.now() - this.#syncedAt;
    return !this.#isSyncing && !this.#cancelTimer && sinceSyncMs > HOLDER_MS;
  }

  /** Counts a request against the limit for a minute. */
  async spend(): Promise<RateVerdict> {
    const isAdmitted = await this.#admit(this.#requests, false);
    const { requestsLeft = 0, retryAfterMs = 0 } = this.#reply ?? {};
    return { isAdmitted, requestsLeft, retryAfterMs };
  }

  /** Resolves with whether an answer may run. One that has begun always may. */
  async acquire(requestId: string, hasBegun: boolean): Promise<boolean> {
    const hold = this.#holds.get(requestId) ?? {
      answers: 0,
      admission: this.#admit(this.#slots, hasBegun),
    };
    this.#holds.set(requestId, hold);
    hold.answers++;
    const isAdmitted = await hold.admission;
    if (!isAdmitted) this.#holds.delete(requestId);
    return isAdmitted;
  }

  /** Ends an admitted answer. Near the limit, it resolves once other holders can use the slot. */
  async release(requestId: string): Promise<void> {
    if (--this.#holds.get(requestId)!.answers > 0) return;
    this.#holds.delete(requestId);
    this.#slots.used--;
    if (this.#reply?.reportsAtOnce) return this.flush();
    this.#slots.addSpare(1);
    this.#schedule();
  }

  record(samples: Samples): void {
    this.#samples ??= {};
    addAll(this.#samples, samples);
    this.#schedule();
  }

  /** Resolves once the ledger has been told everything up to now, unless it is busy or unreachable. */
  async flush(): Promise<void> {
    if (this.#failures > 0 || (this.#reply?.gapMs ?? 0) > MAX_RECALL_GAP_MS)
      return this.#schedule();
    const syncs = this.#isSyncing ? 2 : 1;
    this.#isUrgent = true;
    this.#schedule();
    for (let i = 0; i < syncs && this.#failures === 0; i++) await this.#synced.wait();
  }

  get hasUsage(): boolean {
    return this.#samples !== undefined || this.#unacknowledged !== undefined;
  }

  async #admit(balance: LeaseBalance, isForced: boolean): Promise<boolean> {
    const now = this.#options.clock.now();
    const gapMs = this.#reply?.gapMs ?? 0;
    if (balance.tryTake(now)) {
      this.#schedule();
      return true;
    }
    if (isForced || this.#failures > 0) {
      balance.used++;
      this.#isUrgent ||= isForced;
      this.#schedule();
      return true;
    }
    if (!balance.isAmple && gapMs > MAX_RECALL_GAP_MS) {
      // The next sync is too far off to wait for. It will ask for more, since this request is noted.
      this.#isUrgent = true;
      this.#schedule();
      return false;
    }
    const admission = balance.wait(now + PERIOD_MS + 2 * RETRY_MS + 2 * Math.min(gapMs, PERIOD_MS));
    this.#isUrgent = true;
    this.#schedule();
    return admission;
  }

  #schedule(): void {
    if (this.#isSyncing) return;
    const { clock } = this.#options;
    const intervalMs = this.#chooseInterval();
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    if (intervalMs === undefined) return;
    const delayMs = this.#syncedAt + intervalMs - clock.now();
    if (delayMs > 0) this.#cancelTimer = clock.after(delayMs, () => void this.#sync());
    else void this.#sync();
  }

  /** The time from the last sync to the next, or nothing if there is no need of one. */
  #chooseInterval(): number | undefined {
    const gapMs = this.#reply?.gapMs ?? 0;
    const balances = [this.#slots, this.#requests];
    const waiting = balances.filter((balance) => balance.waiting > 0);
    if (this.#failures === 0) {
      // A request that finds no spare capacity far from the limit is rare, and is not made to wait.
      if (waiting.some((balance) => balance.isAmple)) return 0;
      if (this.#isUrgent) return gapMs;
      if (waiting.length > 0) return Math.max(gapMs, RETRY_MS);
    }
    const hasNews = this.hasUsage || this.#requests.used > 0;
    if (hasNews || balances.some(({ spare }) => spare > 0)) return Math.max(gapMs, PERIOD_MS);
    return this.#slots.used > 0 ? Math.max(gapMs, RENEW_MS) : undefined;
  }

  async #sync(): Promise<void> {
    const { clock, sync, createId } = this.#options;
    const periodMs = Math.max(PERIOD_MS, this.#reply?.gapMs ?? 0);
    this.#cancelTimer = undefined;
    this.#isSyncing = true;
    this.#isUrgent = false;
    this.#syncedAt = clock.now();
    const request = {
      slots: this.#slots.describe(this.#syncedAt, periodMs),
      requests: this.#requests.describe(this.#syncedAt, periodMs),
    };
    if (this.#samples && !this.#unacknowledged) {
      this.#unacknowledged = { id: createId(), samples: this.#samples };
      this.#samples = undefined;
    }
    try {
      this.#apply(request, await sync(request, this.#unacknowledged));
    } catch (error) {
      this.#fail(error);
    }
    this.#isSyncing = false;
    this.#synced.notify();
    this.#schedule();
  }

  #apply(request: LeaseRequest, reply: LeaseReply): void {
    const now = this.#options.clock.now();
    // The ledger trusts a count of slots in use only if it was made under this rule.
    if (reply.reportsAtOnce && !this.#reply?.reportsAtOnce && request.slots.used > 0)
      this.#isUrgent = true;
    this.#reply = reply;
    this.#failures = 0;
    this.#unacknowledged = undefined;
    if (this.#slots.apply(request.slots, reply.slots, now)) this.#isUrgent = true;
    if (this.#requests.apply(request.requests, reply.requests, now)) this.#isUrgent = true;
  }

  #fail(error: unknown): void {
    if (this.#failures++ === 0) this.#options.onFailure?.(error);
    if (this.#failures % MAX_FAILURES === 0) this.#unacknowledged = undefined;
    this.#slots.admitAll();
    this.#requests.admitAll();
  }
}
