/** The pool's URLs: the fixed ones, and those listed at OUTRIDER_POOL_URL, which may change. */
import { z } from "zod";
import { backendUrl, type Settings } from "../../core/config/settings.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { log } from "../common/env.ts";

const POLL_MS = 5000;
const TIMEOUT_MS = 3000;
const listing = z.object({ backends: z.array(backendUrl).max(1024) });

export class PoolList {
  readonly #settings: Settings;
  readonly #onChange: (urls: string[]) => void;
  #polledAt = 0;
  #first: Promise<void> | undefined;

  constructor(settings: Settings, onChange: (urls: string[]) => void) {
    this.#settings = settings;
    this.#onChange = onChange;
    onChange(settings.OUTRIDER_BACKENDS);
  }

  /** Polls if it is time. Only the first poll is waited for. */
  async refresh(): Promise<void> {
    const url = this.#settings.OUTRIDER_POOL_URL;
    if (url && Date.now() - this.#polledAt >= POLL_MS) {
      this.#polledAt = Date.now();
      const poll = this.#poll(url);
      this.#first ??= poll;
    }
    await this.#first;
  }

  /** A list that cannot be read leaves the pool as it is. */
  async #poll(url: string): Promise<void> {
    try {
      const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
      if (!response.ok) throw new Error(`HTTP ${response.status}`);
      const { data } = listing.safeParse(await response.json());
      if (!data) throw new Error('expected {"backends": [URL, …]}');
      this.#onChange([...this.#settings.OUTRIDER_BACKENDS, ...data.backends]);
    } catch (error) {
      log("warn", "pool_list_unreadable", { problem: errorMessage(error) });
    }
  }
}
