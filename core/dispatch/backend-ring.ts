/**
 * Maps a key to a backend, and a backend to its Dispatchers, from the pool's URLs alone. Every worker
 * and every Dispatcher computes the same mapping, so they agree with no shared state.
 *
 * A key's home is chosen by rendezvous hashing, so a change to the pool moves only the keys of the
 * backends that come or go. Backends also have a fixed circular order. A request spills over to the
 * backends that follow its home, and neighbours share Dispatchers, which keeps their links few.
 */
import { hashString } from "../util/hash.ts";

/** A Dispatcher takes the requests of about this many homes, or more if Dispatchers are few. */
const HOMES_PER_DISPATCHER = 4;

export class BackendRing<T extends { url: string }> {
  readonly #entries: { backend: T; hash: number }[];

  constructor(backends: readonly T[]) {
    this.#entries = backends
      .map((backend) => ({ backend, hash: hashString(backend.url) }))
      .sort((a, b) => a.hash - b.hash);
  }

  /** Returns the eligible backends in order of preference for `key`, starting with its home. */
  rank(key: string, isEligible: (backend: T) => boolean): T[] {
    const entries = this.#entries.filter(({ backend }) => isEligible(backend));
    const home = findHome(entries, key);
    return entries.map((_, i) => entries[(home + i) % entries.length]!.backend);
  }

  /** Picks one of the Dispatchers that serve the home of `key`, by `conversation`. */
  chooseShard(key: string, conversation: string, shards: number): number {
    const size = Math.max(1, this.#entries.length);
    const offset = (Math.min(size, HOMES_PER_DISPATCHER) * mix(hashString(conversation))) / 2 ** 32;
    const position = (findHome(this.#entries, key) + offset) % size;
    return Math.floor((position / size) * shards);
  }
}

function findHome(entries: readonly { hash: number }[], key: string): number {
  const keyHash = mix(hashString(key));
  let [home, bestScore] = [0, -1];
  for (const [index, { hash }] of entries.entries()) {
    const score = mix(hash ^ keyHash);
    if (score > bestScore) [home, bestScore] = [index, score];
  }
  return home;
}

/** MurmurHash3's finalizer, in which every bit of the input affects every bit of the result. */
function mix(value: number): number {
  const a = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const b = Math.imul(a ^ (a >>> 13), 0xc2b2ae35);
  return (b ^ (b >>> 16)) >>> 0;
}
