/** One tenant's limits and counters. It is on a request's path only where a limit is set. */
import { DurableObject } from "cloudflare:workers";
import { readSettings } from "../../core/config/settings.ts";
import { addAll, type Samples } from "../../core/util/metrics.ts";
import type { Env } from "../common/env.ts";

/** A slot whose holder has died is free again after this long. */
export const SLOT_MS = 15_000;
const SAVE_MS = 1000;
const MINUTE_MS = 60_000;
const SAMPLES_KEY = "samples/1";

export class Tenant extends DurableObject<Env> {
  readonly #samples = this.ctx.storage.kv.get<Samples>(SAMPLES_KEY) ?? {};
  /** The request of each answer in progress. */
  readonly #slots = new Map<string, { requestId: string; timer: number }>();
  /** When the allowance will be whole again (the generic cell rate algorithm). */
  #restoredAt = 0;
  #isSaveDue = false;

  /** Counts a request, and returns 0; or returns how long to wait. A minute's worth may burst. */
  spend(): number {
    const now = Date.now();
    const costMs = MINUTE_MS / readSettings(this.env).OUTRIDER_REQUESTS_PER_MINUTE!;
    const restoredAt = Math.max(now, this.#restoredAt) + costMs;
    const waitMs = Math.floor(restoredAt - MINUTE_MS - now);
    if (waitMs > 0) return waitMs;
    // A pending timer keeps the object, and so the count, in memory.
    if (this.#restoredAt <= now) this.#stayUntilRestored();
    this.#restoredAt = restoredAt;
    return 0;
  }

  /** Takes or renews a slot. The answers of one request count once, and one that has begun stays. */
  hold(slot: string, requestId: string, hasBegun: boolean): boolean {
    const requests = new Set([...this.#slots.values()].map((held) => held.requestId));
    const isFull = requests.size >= readSettings(this.env).OUTRIDER_CONCURRENT_REQUESTS!;
    if (isFull && !requests.has(requestId) && !hasBegun) return false;
    this.#free(slot);
    this.#slots.set(slot, { requestId, timer: setTimeout(() => this.#free(slot), SLOT_MS) });
    return true;
  }

  finish(slot: string, samples: Samples): void {
    this.#free(slot);
    addAll(this.#samples, samples);
    if (this.#isSaveDue) return;
    this.#isSaveDue = true;
    setTimeout(() => {
      this.#isSaveDue = false;
      this.ctx.storage.kv.put(SAMPLES_KEY, this.#samples);
    }, SAVE_MS);
  }

  samples(): Samples {
    return this.#samples;
  }

  #free(slot: string): void {
    clearTimeout(this.#slots.get(slot)?.timer ?? null);
    this.#slots.delete(slot);
  }

  #stayUntilRestored(): void {
    setTimeout(() => Date.now() < this.#restoredAt && this.#stayUntilRestored(), SLOT_MS);
  }
}
