/**
 * A backend's replicas, and the part of each link that feeds them. A replica is shared by all links,
 * but a sequence drafts from it only after its own edge has granted that, and until an erasure.
 */
import {
  LOG_SYMBOL_BYTES,
  type LogText,
  MAX_FETCH_SYMBOLS,
  type ReplicaDownFrame,
  type ReplicaFrame,
  type ReplicaUpFrame,
} from "../protocol/replica-frames.ts";
import type { Clock } from "../util/clock.ts";
import { sum } from "../util/statistics.ts";
import { BackendReplica, type BackendReplicaOptions, type LogIndex } from "./backend-replica.ts";
import { ReplicaCache } from "./replica-cache.ts";

/** What one sequence may draft from. Both fields can change between steps. */
export interface ReplicaHandle {
  /** Absent while there is no replica, or it holds no text. */
  readonly index: Pick<LogIndex, "open"> | undefined;
  /** Whether the edge's datastore has nothing to add to it. */
  readonly isComplete: boolean;
}

export interface BackendReplicasOptions extends Omit<BackendReplicaOptions, "cache"> {
  budgetBytes: number;
  clock: Clock;
}

interface LogName {
  tenant: string;
  id: string;
}

/** A fetch that has had no reply for this long was lost. */
const FETCH_TIMEOUT_MS = 10_000;

export class BackendReplicas {
  readonly clock: Clock;
  readonly #options: BackendReplicaOptions;
  /** By tenant and log id together, so one tenant's grant can never name another's replica. */
  readonly #replicas = new Map<string, BackendReplica>();

  constructor({ budgetBytes, clock, createIndex, onError }: BackendReplicasOptions) {
    this.clock = clock;
    this.#options = { cache: new ReplicaCache(budgetBytes), createIndex, onError };
  }

  get stats(): { count: number; symbols: number; bytes: number } {
    const held = [...this.#replicas.values()].filter(({ length }) => length > 0);
    return {
      count: held.length,
      symbols: sum(held.map(({ length }) => length)),
      bytes: sum(held.map(({ bytes }) => bytes)),
    };
  }

  find(name: LogName): BackendReplica | undefined {
    const replica = this.#replicas.get(makeKey(name));
    return replica?.isUnloaded ? undefined : replica;
  }

  findOrCreate(name: LogName): BackendReplica {
    const replica = this.find(name) ?? new BackendReplica(this.#options);
    this.#replicas.set(makeKey(name), replica);
    replica.usedAt = this.clock.now();
    return replica;
  }

  erase(name: LogName): void {
    const replica = this.find(name);
    if (replica) this.#options.cache.unload(replica);
  }

  /** Frees the replicas that no sequence has used for a while. Call it every second or so. */
  sweep(): void {
    const now = this.clock.now();
    for (const [key, replica] of this.#replicas) {
      if (replica.isBusy) replica.usedAt = now;
      if (replica.isUnloaded) this.#replicas.delete(key);
    }
    this.#options.cache.sweep(now);
  }

  close(): void {
    this.#options.cache.unloadAll();
  }
}

class Handle implements ReplicaHandle {
  readonly tenant: string;
  /** The tag of the latest grant that named it. */
  grantTag = -1;
  #replica: BackendReplica | undefined;

  constructor(tenant: string) {
    this.tenant = tenant;
  }

  get index(): ReplicaHandle["index"] {
    return this.#replica?.index;
  }

  get isComplete(): boolean {
    return this.#replica?.isComplete ?? false;
  }

  bind(replica: BackendReplica | undefined): void {
    if (this.#replica) this.#replica.users--;
    this.#replica = replica;
    if (replica) replica.users++;
  }
}

/** The backend's end of one link, for replicas. Any frame may come twice, late or not at all. */
export class ReplicaConnection {
  readonly #replicas: BackendReplicas;
  readonly #send: (frame: ReplicaDownFrame) => void;
  /** By the sequence's tag. */
  readonly #handles = new Map<number, Handle>();
  #erasureTag = -1;
  #nextFetchTag = 0;
  /** One fetch at a time is on the link, so that text never piles up ahead of drafts. */
  #lastFetch: Promise<unknown> = Promise.resolve();
  #pending: { tag: number; settle(reply?: ReplicaFrame<"replica_text">): void } | undefined;
  #isClosed = false;

  constructor(replicas: BackendReplicas, send: (frame: ReplicaDownFrame) => void) {
    this.#replicas = replicas;
    this.#send = send;
  }

  /** The handle is empty until a grant names the sequence. It must be released. */
  acquire(tag: number, tenant: string): ReplicaHandle {
    const handle = new Handle(tenant);
    this.#handles.set(tag, handle);
    return handle;
  }

  release(tag: number): void {
    this.#handles.get(tag)?.bind(undefined);
    this.#handles.delete(tag);
  }

  receive(frame: ReplicaUpFrame): void {
    if (frame.type === "replica_grant") this.#grant(frame);
    else if (frame.type === "replica_erase") this.#erase(frame);
    else if (frame.tag === this.#pending?.tag) this.#pending.settle(frame);
  }

  close(): void {
    this.#isClosed = true;
    this.#pending?.settle();
  }

  #grant(grant: ReplicaFrame<"replica_grant">): void {
    // It was overtaken by an erasure. If it is of another log, the edge will soon repeat it.
    if (grant.tag < this.#erasureTag) return;
    const { tenant, id } = grant;
    const handles = grant.sequences
      .flatMap((tag) => this.#handles.get(tag) ?? [])
      .filter((handle) => handle.tenant === tenant && handle.grantTag < grant.tag);
    // A new datastore's first answer is fetched before the next request. A large log is not loaded
    // for nobody, since it could push out a replica that is about to be used.
    const isWanted = handles.length > 0 || grant.end - grant.start <= MAX_FETCH_SYMBOLS;
    const replica = isWanted ? this.#replicas.findOrCreate(grant) : this.#replicas.find(grant);
    for (const handle of handles) {
      handle.grantTag = grant.tag;
      handle.bind(replica);
    }
    replica?.follow(grant, (from, to) => {
      const reply = this.#lastFetch.then(() => this.#fetch({ tenant, id }, from, to));
      this.#lastFetch = reply;
      return reply;
    });
  }

  #erase(frame: ReplicaFrame<"replica_erase">): void {
    this.#erasureTag = Math.max(this.#erasureTag, frame.tag);
    this.#replicas.erase(frame);
    this.#send({ type: "replica_erased", tag: frame.tag });
  }

  async #fetch(name: LogName, from: number, to: number): Promise<LogText | undefined> {
    if (this.#isClosed) return undefined;
    const { promise, resolve } = Promise.withResolvers<ReplicaFrame<"replica_text"> | undefined>();
    const tag = this.#nextFetchTag++;
    const cancelTimeout = this.#replicas.clock.after(FETCH_TIMEOUT_MS, () => resolve(undefined));
    this.#pending = { tag, settle: resolve };
    this.#send({ type: "replica_fetch", tag, ...name, from, to });
    const { text, weights } = (await promise) ?? {};
    cancelTimeout();
    this.#pending = undefined;
    return text?.length === (to - from) * LOG_SYMBOL_BYTES ? { text, weights } : undefined;
  }
}

function makeKey({ tenant, id }: LogName): string {
  return JSON.stringify([tenant, id]);
}
