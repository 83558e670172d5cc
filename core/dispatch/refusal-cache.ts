/**
 * Remembers for a moment that a Dispatcher found the pool full, so that the jobs which it would refuse
 * next are refused without a call to it. That call is most of what a refusal costs.
 */
import { listRequirements } from "../protocol/capabilities.ts";
import { type Failure, OutriderError } from "../protocol/errors.ts";
import { type Clock, sleep } from "../util/clock.ts";
import type { Job } from "./answer.ts";
import { POOL_FULL } from "./pool.ts";

/** The longest that room can go unnoticed, when it was not one of this cache's jobs that made it. */
export const REFUSAL_MS = 250;

interface Refusal {
  expiresAt: number;
  /** How many of the cache's ended jobs have been accounted for. Each further one lets a job through. */
  ended: number;
  /** How many jobs it has refused. */
  repeats: number;
}

export interface Admission {
  /**
   * Call this when the job ends. Only the first call counts. If the pool was full, it resolves once
   * the refusal has expired, to how many other jobs were refused by it. Otherwise it resolves to 0.
   */
  end(failure?: Failure): Promise<number>;
}

export class RefusalCache {
  readonly #clock: Clock;
  /** The oldest first. */
  readonly #refusals = new Map<string, Refusal>();
  /** How many jobs have ended, and so may have left room. */
  #ended = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Throws the Dispatcher's own error if it would refuse the job. An answer that has begun passes. */
  admit(job: Job): Admission {
    this.#dropExpired();
    const refusal = job.progress ? undefined : this.#refusals.get(makeKey(job));
    if (refusal?.ended === this.#ended) {
      refusal.repeats++;
      throw OutriderError.from(POOL_FULL);
    }
    if (refusal) refusal.ended++;
    // A job that ends while the Dispatcher's refusal is on its way has left room too.
    const ended = this.#ended;
    let isOver = false;
    return {
      end: async (failure) => {
        if (isOver) return 0;
        isOver = true;
        if (failure?.message === POOL_FULL.message) return this.#remember(makeKey(job), ended);
        this.#ended++;
        return 0;
      },
    };
  }

  async #remember(key: string, ended: number): Promise<number> {
    const refusal = { expiresAt: this.#clock.now() + REFUSAL_MS, ended, repeats: 0 };
    this.#refusals.delete(key);
    this.#refusals.set(key, refusal);
    await sleep(this.#clock, REFUSAL_MS);
    if (this.#refusals.get(key) === refusal) this.#refusals.delete(key);
    return refusal.repeats;
  }

  /** A timer never fires if the runtime ends the request that set it. */
  #dropExpired(): void {
    for (const [key, { expiresAt }] of this.#refusals) {
      if (this.#clock.now() < expiresAt) return;
      this.#refusals.delete(key);
    }
  }
}

/**
 * What a refusal depends on. A tenant that is under its share is admitted to a full pool, and a job
 * that needs a capability can use only some of the backends.
 */
function makeKey({ tenant, model, region, route, generation }: Job): string {
  const capabilities = listRequirements(generation).map(({ capability }) => capability);
  return JSON.stringify([tenant, model, region, route?.shard, capabilities]);
}
