/** One Dispatcher's copies of datastores, by tenant. A Dispatcher serves a single model. */

import type { Job } from "../../core/dispatch/answer.ts";
import type { Datastores } from "../../core/dispatch/extensions.ts";
import type { DraftSubject } from "../../core/protocol/draft.ts";
import { HeapFullError } from "../../wasm/heap.ts";
import { getDatastore } from "../common/directory.ts";
import { type Env, log } from "../common/env.ts";
import { shelf } from "../common/isolate-heap.ts";
import { Replica, type ReplicaDrafting } from "./replica.ts";

/** An object gets no notice of its end, and its WASM memory outlives it: its successor frees that. */
const incarnations = new Map<string, Replicas>();

/** How old a copy may be as an answer starts, and during one, before the Datastore is asked again. */
const RECHECK_MS = { atStart: 1000, during: 5000 };

export class Replicas implements Datastores<ReplicaDrafting> {
  readonly #env: Env;
  readonly #dispatcher: string;
  readonly #mirrors = new Map<string, Replica>();

  constructor(env: Env, dispatcher: string) {
    this.#env = env;
    this.#dispatcher = dispatcher;
    const earlier = incarnations.get(dispatcher);
    for (const mirror of earlier ? earlier.#mirrors.values() : []) shelf.unload(mirror);
    incarnations.set(dispatcher, this);
  }

  /** Starts to load the job's datastore, and resolves when that has ended. */
  async load(job: Job): Promise<void> {
    await this.#use(job, (mirror) => mirror.refreshed);
  }

  open(job: Job, subject: DraftSubject): ReplicaDrafting | undefined {
    const open = (): ReplicaDrafting | undefined =>
      this.#use(job, (mirror) => mirror.open(subject));
    const first = open();
    return first && reopening(first, open);
  }

  learn(job: Job, output: readonly number[], drafting: ReplicaDrafting | undefined): void {
    if (output.length > 0) this.#use(job, (mirror) => mirror.learn(output, drafting));
  }

  /** Returns whether there is a copy to keep up to date. */
  changed(tenant: string, epoch: string): boolean {
    this.#loaded(tenant)?.changed(epoch);
    return this.#loaded(tenant) !== undefined;
  }

  maintain(): void {
    for (const [tenant, mirror] of this.#mirrors) {
      if (mirror.isUnloaded) this.#mirrors.delete(tenant);
      else if (mirror.isBusy) mirror.touch(RECHECK_MS.during);
    }
    shelf.sweep(Date.now());
  }

  #loaded(tenant: string): Replica | undefined {
    const mirror = this.#mirrors.get(tenant);
    return mirror?.isUnloaded ? undefined : mirror;
  }

  #use<T>({ tenant, model }: Job, use: (mirror: Replica) => T): T | undefined {
    try {
      const store = (): ReturnType<typeof getDatastore> => getDatastore(this.#env, tenant, model);
      const mirror =
        this.#loaded(tenant) ?? new Replica(store, { dispatcher: this.#dispatcher, tenant });
      this.#mirrors.set(tenant, mirror);
      mirror.touch(RECHECK_MS.atStart);
      return use(mirror);
    } catch (error) {
      if (!(error instanceof HeapFullError)) throw error;
      log("warn", "drafter_memory_full", { tenant });
      return undefined;
    }
  }
}

/** A sequence whose copy is unloaded under it, to make room for a draft model, moves to a new copy. */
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
    // A new copy may not have had the stored weights to start from.
    learntWeights: () => (drafting === first ? first.learntWeights() : undefined),
    close: () => drafting.close(),
  };
}
