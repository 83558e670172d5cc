import type { ParserState } from "./parser.ts";

export interface CacheBounds {
  totalBytes: number;
  /** So that one tenant cannot evict all the others. */
  tenantBytes: number;
}

interface Entry {
  tenant: string;
  state: ParserState;
}

const BOUNDS: CacheBounds = { totalBytes: 64 * 2 ** 20, tenantBytes: 32 * 2 ** 20 };

/**
 * The compiled grammars that were used most recently. Tenants share none, since a quick first token
 * would tell one that another had sent the same schema.
 */
export class GrammarCache {
  readonly #bounds: CacheBounds;
  /** In order of last use. */
  readonly #entries = new Map<string, Entry>();

  constructor(bounds = BOUNDS) {
    this.#bounds = bounds;
  }

  get(tenant: string, digest: string): ParserState | undefined {
    const entry = this.#entries.get(digest + tenant);
    if (!entry) return undefined;
    this.#entries.delete(digest + tenant);
    this.#entries.set(digest + tenant, entry);
    return entry.state;
  }

  /** All digests have the same length. */
  set(tenant: string, digest: string, state: ParserState): void {
    this.#entries.set(digest + tenant, { tenant, state });
    this.#evict(this.#bounds.tenantBytes, (entry) => entry.tenant === tenant);
    this.#evict(this.#bounds.totalBytes, () => true);
  }

  #evict(maxBytes: number, counts: (entry: Entry) => boolean): void {
    let bytes = 0;
    for (const [key, entry] of [...this.#entries].reverse()) {
      if (!counts(entry)) continue;
      bytes += entry.state.bytes.length;
      if (bytes > maxBytes) this.#entries.delete(key);
    }
  }
}
