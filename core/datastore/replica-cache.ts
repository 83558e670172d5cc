/** Shares one memory budget among copies of datastores, and unloads those that nobody uses. */
import { sum } from "../util/statistics.ts";

export interface CachedReplica {
  usedAt: number;
  /** Whether sequences are drafting from it. */
  isBusy: boolean;
  unload(): void;
}

const IDLE_MS = 300_000;

export class ReplicaCache {
  budgetBytes: number;
  /** What each was last allowed, which it may still be loading. */
  readonly #allowances = new Map<CachedReplica, number>();

  constructor(budgetBytes: number) {
    this.budgetBytes = budgetBytes;
  }

  /** How many of the wanted bytes a copy may hold. Idle ones make way, least recently used first. */
  allow(copy: CachedReplica, wantedBytes: number): number {
    const others = [...this.#allowances].filter(([one, bytes]) => one !== copy && bytes > 0);
    let room = this.budgetBytes - sum(others.map(([, bytes]) => bytes));
    for (const [other, bytes] of others.sort(([a], [b]) => a.usedAt - b.usedAt)) {
      if (room >= wantedBytes || other.isBusy) continue;
      this.unload(other);
      room += bytes;
    }
    const allowance = Math.max(0, Math.min(wantedBytes, room));
    this.#allowances.set(copy, allowance);
    return allowance;
  }

  add(copy: CachedReplica): void {
    this.#allowances.set(copy, 0);
  }

  unload(copy: CachedReplica): void {
    if (this.#allowances.delete(copy)) copy.unload();
  }

  unloadAll(): void {
    for (const copy of this.#allowances.keys()) this.unload(copy);
  }

  /** A live owner keeps a busy copy fresh, so this also clears up after owners that have died. */
  sweep(now: number): void {
    for (const copy of this.#allowances.keys()) {
      if (now - copy.usedAt > IDLE_MS) this.unload(copy);
    }
  }
}
