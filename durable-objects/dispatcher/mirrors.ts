/** One Dispatcher's copies of datastores, by tenant. A Dispatcher serves a single model. */
import type { DraftSubject } from "../../core/draft.ts";
import type { Job } from "../../core/edge/answer.ts";
import type { Library } from "../../core/edge/drafters.ts";
import { HeapFullError } from "../../wasm/heap.ts";
import { datastoreOf } from "../directory.ts";
import { type Env, log } from "../env.ts";
import { shelf } from "../isolate-heap.ts";
import { Mirror, type MirrorDrafting } from "./mirror.ts";

/** An object gets no notice of its end, and its WASM memory outlives it: its successor frees that. */
const incarnations = new Map<string, Mirrors>();

/** How old a copy may be as an answer starts, and during one, before the Datastore is asked again. */
const RECHECK_MS = { atStart: 1000, during: 5000 };

export class Mirrors implements Library<MirrorDrafting> {
  readonly #env: Env;
  readonly #dispatcher: string;
  readonly #mirrors = new Map<string, Mirror>();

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

  open(job: Job, subject: DraftSubject): MirrorDrafting | undefined {
    const open = (): MirrorDrafting | undefined => this.#use(job, (mirror) => mirror.open(subject));
    const first = open();
    return first && reopening(first, open);
  }

  learn(job: Job, output: readonly number[], drafting: MirrorDrafting | undefined): void {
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

  #loaded(tenant: string): Mirror | undefined {
    const mirror = this.#mirrors.get(tenant);
    return mirror?.isUnloaded ? undefined : mirror;
  }

  #use<T>({ tenant, model }: Job, use: (mirror: Mirror) => T): T | undefined {
    try {
      const store = (): ReturnType<typeof datastoreOf> => datastoreOf(this.#env, tenant, model);
      const mirror =
        this.#loaded(tenant) ?? new Mirror(store, { dispatcher: this.#dispatcher, tenant });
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
function reopening(first: MirrorDrafting, open: () => MirrorDrafting | undefined): MirrorDrafting {
  const output: number[] = [];
  let drafting = first;
  const current = (): MirrorDrafting => {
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
