/** One tenant's limits and counters. Dispatchers sync with it periodically, not for each request. */
import { DurableObject } from "cloudflare:workers";
import { readSettings } from "../../core/config/settings.ts";
import type { UsageBatch } from "../../core/tenant/tenant-lease.ts";
import {
  type Demand,
  HOLDER_MS,
  type LeaseReply,
  type LeaseRequest,
  TenantLedger,
} from "../../core/tenant/tenant-ledger.ts";
import { sleep, systemClock } from "../../core/util/clock.ts";
import { LruMap } from "../../core/util/lru-map.ts";
import { addAll, type Samples } from "../../core/util/metrics.ts";
import type { Env } from "../common/env.ts";

const SAVE_MS = 1000;
const SAMPLES_KEY = "samples/1";
const REMEMBERED_HOLDERS = 16_384;
/** How a direct request waits for Dispatchers to return what they were lent. */
const RECALL = { tries: 8, pauseMs: 200 };

const NOTHING: Demand = { used: 0, waiting: 0, spare: 0, wanted: 0 };
const ONE_MORE: Demand = { ...NOTHING, waiting: 1 };

export class Tenant extends DurableObject<Env> {
  readonly #samples = this.ctx.storage.kv.get<Samples>(SAMPLES_KEY) ?? {};
  readonly #ledger = new TenantLedger(systemClock);
  readonly #lastBatches = new LruMap(REMEMBERED_HOLDERS, () => ({ id: "" }));
  /** The request of each slot that is held through `hold`. */
  readonly #heldSlots = new Map<string, string>();
  #isSaveDue = false;
  #isKeptAwake = false;

  /** Renews one holder's lease, and counts its usage unless that batch has been counted. */
  sync(holder: string, request: LeaseRequest, usage?: UsageBatch): LeaseReply {
    const last = this.#lastBatches.of(holder);
    if (usage && usage.id !== last.id) {
      last.id = usage.id;
      this.#count(usage.samples);
    }
    return this.#syncLedger(holder, request);
  }

  /** Counts one request that no Dispatcher serves. Returns 0, or how long to wait if it is refused. */
  async spend(): Promise<number> {
    for (let tries = 1; ; tries++) {
      const { requests, retryAfterMs } = this.#syncLedger("", {
        slots: NOTHING,
        requests: ONE_MORE,
      });
      this.#ledger.forget("");
      if (requests.admitted > 0) return 0;
      if (requests.isFinal || tries === RECALL.tries) return Math.max(1, retryAfterMs);
      await sleep(systemClock, RECALL.pauseMs);
    }
  }

  /** Takes or renews a slot for a Session or a worker of release 0.1, while a deploy spreads. */
  hold(slot: string, requestId: string, hasBegun: boolean): boolean {
    const isHeld = hasBegun || this.#isHeld(requestId);
    const slots = isHeld ? { ...NOTHING, used: 1 } : ONE_MORE;
    const { admitted } = this.#syncLedger(requestId, { slots, requests: NOTHING }).slots;
    if (!isHeld && admitted === 0) return false;
    this.#heldSlots.set(slot, requestId);
    return true;
  }

  /** Counts one answer's usage when its Dispatcher cannot, and frees any slot from `hold`. */
  finish(slot: string, samples: Samples): void {
    const requestId = this.#heldSlots.get(slot);
    this.#heldSlots.delete(slot);
    if (requestId !== undefined && !this.#isHeld(requestId)) this.#ledger.forget(requestId);
    this.#count(samples);
  }

  samples(): Samples {
    return this.#samples;
  }

  #isHeld(requestId: string): boolean {
    return this.#heldSlots.values().some((held) => held === requestId);
  }

  #syncLedger(holder: string, request: LeaseRequest): LeaseReply {
    const settings = readSettings(this.env);
    const limits = {
      concurrentRequests: settings.OUTRIDER_CONCURRENT_REQUESTS,
      requestsPerMinute: settings.OUTRIDER_REQUESTS_PER_MINUTE,
    };
    if (!this.#isKeptAwake && (limits.concurrentRequests || limits.requestsPerMinute))
      this.#keepAwake();
    return this.#ledger.sync(holder, request, limits);
  }

  /** A pending timer keeps the object, and so the ledger, in memory. */
  #keepAwake(): void {
    this.#isKeptAwake = true;
    setTimeout(() => {
      this.#isKeptAwake = false;
      if (!this.#ledger.isIdle) this.#keepAwake();
    }, HOLDER_MS);
  }

  #count(samples: Samples): void {
    addAll(this.#samples, samples);
    if (this.#isSaveDue) return;
    this.#isSaveDue = true;
    setTimeout(() => {
      this.#isSaveDue = false;
      this.ctx.storage.kv.put(SAMPLES_KEY, this.#samples);
    }, SAVE_MS);
  }
}
