/**
 * Keeps a report on every backend of a pool, for the catalog. A small pool stays linked. A large one
 * would send one object too many statuses, so its backends are visited in turn.
 */
import type { ModelInfo } from "../protocol/frames.ts";
import type { BackendClient } from "./backend-client.ts";
import type { Pool } from "./pool.ts";

export interface BackendReport {
  url: string;
  host: string;
  /** Known once the backend has been reached. */
  model: ModelInfo | undefined;
  isReady: boolean;
  running: number;
  waiting: number;
}

const MAX_LINKS = 64;
/** The visits started at each `advance`, once every backend has had one. */
const REVISITS = 8;

export class PoolSurvey {
  readonly #pool: Pool;
  /** What each backend said at its last visit, the oldest visit first. */
  readonly #visited = new Map<BackendClient, BackendReport>();
  readonly #visiting = new Set<BackendClient>();

  constructor(pool: Pool) {
    this.#pool = pool;
  }

  /** Waits only while no backend is known to be ready. */
  async report(): Promise<BackendReport[]> {
    const { backends } = this.#pool;
    if (backends.length <= MAX_LINKS) {
      this.#visiting.clear();
      this.#visited.clear();
      await this.#pool.link(backends.filter((backend) => !backend.isRetiring));
    } else if (![...this.#visited.values()].some(({ isReady }) => isReady)) {
      if (this.#visiting.size === 0) this.#startVisits();
      await this.#pool.link([...this.#visiting]);
    }
    return this.#pool.backends.map((one) => this.#visited.get(one) ?? describeBackend(one));
  }

  /** Ends the visits that have had an answer, and starts more. Call it periodically. */
  advance(): void {
    if (this.#visiting.size + this.#visited.size === 0) return;
    for (const backend of this.#visiting) {
      if (backend.isConnecting) continue;
      this.#visiting.delete(backend);
      this.#visited.delete(backend);
      this.#visited.set(backend, describeBackend(backend));
      backend.close();
    }
    for (const backend of this.#visited.keys()) {
      if (backend.isRetiring) this.#visited.delete(backend);
    }
    this.#startVisits();
  }

  #startVisits(): void {
    const unseen = this.#pool.backends.filter((one) => !this.#visited.has(one) && !one.isRetiring);
    const due = [...unseen, ...this.#visited.keys().take(REVISITS)];
    for (const backend of due) {
      if (this.#visiting.size >= MAX_LINKS) return;
      this.#visiting.add(backend);
      backend.use();
    }
  }
}

function describeBackend({ url, model, isReady, status }: BackendClient): BackendReport {
  const { running = 0, waiting = 0 } = status ?? {};
  return { url, host: new URL(url).host, model, isReady, running, waiting };
}
