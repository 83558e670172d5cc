/**
 * One Dispatcher's replicas of datastores, by tenant, and the feed of its backends' replicas. A
 * Dispatcher serves a single model.
 */

import {
  ERASE_TIMEOUT_MS,
  type LogSource,
  ReplicaFeed,
} from "../../core/datastore/replica-feed.ts";
import type { Job } from "../../core/dispatch/answer.ts";
import type { Datastores } from "../../core/dispatch/extensions.ts";
import type { Connect } from "../../core/link/transport.ts";
import type { DraftSubject } from "../../core/protocol/draft.ts";
import { sleep, systemClock } from "../../core/util/clock.ts";
import { HeapFullError } from "../../wasm/heap.ts";
import { getDatastore } from "../common/directory.ts";
import { type Env, log } from "../common/env.ts";
import { replicaCache } from "../common/isolate-heap.ts";
import { connector } from "./connect.ts";
import { Replica, type ReplicaDrafting } from "./replica.ts";

/** An object gets no notice of its end, and its WASM memory outlives it: its successor frees that. */
const incarnations = new Map<string, Replicas>();

/** How old a replica may be as an answer starts, and during one, before the Datastore is asked again. */
const RECHECK_MS = { atStart: 1000, during: 5000 };

export class Replicas implements Datastores<ReplicaDrafting> {
  /** The Dispatcher's links must be made with this, so that they carry replicas too. */
  readonly connect: Connect;
  readonly #feed: ReplicaFeed;
  readonly #env: Env;
  readonly #dispatcher: string;
  readonly #replicas = new Map<string, Replica>();
  /** The epoch in which each answer began. One that has no drafter here needs this too. */
  readonly #startEpochs = new WeakMap<Job, string | undefined>();

  constructor(env: Env, dispatcher: string) {
    const logs: LogSource = {
      head: (tenant) => this.#loaded(tenant)?.head,
      read: async (tenant, ...range) => this.#loaded(tenant)?.readLog(...range),
    };
    this.#feed = new ReplicaFeed(connector(env), logs, systemClock);
    this.connect = this.#feed.connect;
    this.#env = env;
    this.#dispatcher = dispatcher;
    const earlier = incarnations.get(dispatcher);
    for (const replica of earlier ? earlier.#replicas.values() : []) replicaCache.unload(replica);
    incarnations.set(dispatcher, this);
  }

  /** Starts to load the job's datastore, and resolves when that has ended. */
  async load(job: Job): Promise<void> {
    const replica = this.#use(job, (used) => used);
    this.#startEpochs.set(job, replica?.epoch);
    await replica?.refreshed;
    this.#startEpochs.set(job, this.#startEpochs.get(job) ?? replica?.epoch);
  }

  open(job: Job, subject: DraftSubject): ReplicaDrafting | undefined {
    const open = (): ReplicaDrafting | undefined =>
      this.#use(job, (replica) => replica.open(subject));
    const first = open();
    return first && reopening(first, open);
  }

  learn(job: Job, output: readonly number[], drafting: ReplicaDrafting | undefined): void {
    if (output.length === 0) return;
    this.#use(job, (replica) => replica.learn(output, this.#startEpochs.get(job), drafting));
  }

  /**
   * Resolves once nothing of another epoch can be drafted, here or on a backend, to whether this
   * Dispatcher needs to hear of later changes.
   */
  async changed(tenant: string, epoch: string): Promise<boolean> {
    this.#loaded(tenant)?.changed(epoch);
    await this.#feed.revoke(tenant, epoch);
    return this.#loaded(tenant) !== undefined || this.#feed.isInUse(tenant);
  }

  /** Frees idle backends' replicas of an erased log. In a large pool, that goes on after this resolves. */
  async eraseEverywhere(urls: readonly string[], tenant: string, id: string): Promise<void> {
    const visited = this.#feed.eraseEverywhere(urls, tenant, id);
    await Promise.race([visited, sleep(systemClock, ERASE_TIMEOUT_MS)]);
  }

  maintain(): void {
    for (const [tenant, replica] of this.#replicas) {
      if (replica.isUnloaded) this.#replicas.delete(tenant);
      else if (replica.isBusy || this.#feed.isInUse(tenant)) replica.touch(RECHECK_MS.during);
    }
    replicaCache.sweep(Date.now());
  }

  #loaded(tenant: string): Replica | undefined {
    const replica = this.#replicas.get(tenant);
    return replica?.isUnloaded ? undefined : replica;
  }

  #use<T>({ tenant, model }: Job, use: (replica: Replica) => T): T | undefined {
    try {
      const store = (): ReturnType<typeof getDatastore> => getDatastore(this.#env, tenant, model);
      const subscriber = { dispatcher: this.#dispatcher, tenant };
      const replica =
        this.#loaded(tenant) ?? new Replica(store, subscriber, () => this.#feed.announce(tenant));
      this.#replicas.set(tenant, replica);
      replica.touch(RECHECK_MS.atStart);
      return use(replica);
    } catch (error) {
      if (!(error instanceof HeapFullError)) throw error;
      log("warn", "drafter_memory_full", { tenant });
      return undefined;
    }
  }
}

/** A sequence whose replica is unloaded under it, to make room for a draft model, moves to a new replica. */
function reopening(
  first: ReplicaDrafting,
  open: () => ReplicaDrafting | undefined,
): ReplicaDrafting {
  const output: number[] = [];
  let drafting = first;
  const current = (): ReplicaDrafting => {
    if (!drafting.isUnloaded()) return drafting;
    const next = open();
    if (!next) throw new HeapFullError();
    drafting = next;
    drafting.commit(output, [], false);
    return drafting;
  };
  return {
    epoch: first.epoch,
    isUnloaded: () => false,
    commit(tokens, hints, learns) {
      current().commit(tokens, hints, learns);
      output.push(...tokens);
    },
    draft: (maxNodes, minChance) => current().draft(maxNodes, minChance),
    // A new replica may not have had the stored weights to start from.
    learntWeights: () => (drafting === first ? first.learntWeights() : undefined),
    close: () => drafting.close(),
  };
}
