import { hash } from "node:crypto";
import type { Grammar, GrammarCompiler, GrammarRequest } from "../../core/grammar/grammar.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { VocabularyTable } from "../../core/text/vocabulary.ts";
import { Thread } from "../threads/rpc.ts";
import { GrammarCache } from "./grammar-cache.ts";
import type { GrammarThread } from "./grammar-thread.ts";
import { MatcherPool } from "./matcher-pool.ts";
import type { ParserState } from "./parser.ts";

const MAX_QUEUED_PER_TENANT = 256;

/**
 * Writes and compiles grammars on a thread of their own, and runs their matchers on the caller's.
 * Nothing is loaded or started before the first grammar.
 */
export class GrammarService implements GrammarCompiler {
  /** Rejects if the thread dies. */
  readonly crashed: Promise<never>;
  readonly #onCrash: (error: unknown) => void;
  readonly #table: VocabularyTable;
  readonly #cache = new GrammarCache();
  /** For each tenant that has work for the thread: how much, and the last of it. */
  readonly #queues = new Map<string, { length: number; last: Promise<unknown> }>();
  #thread: Thread<GrammarThread> | undefined;
  #pool: MatcherPool | undefined;
  #isClosed = false;

  constructor(table: VocabularyTable) {
    const { promise, reject } = Promise.withResolvers<never>();
    promise.catch(() => {}); // Not every service is watched.
    this.crashed = promise;
    this.#onCrash = reject;
    this.#table = table;
  }

  /** The time that masks have taken so far, those of draft tokens included. */
  get busyMs(): number {
    return this.#pool?.busyMs ?? 0;
  }

  async compile(
    request: GrammarRequest,
    tenant: string,
    committed: readonly number[],
  ): Promise<Grammar> {
    const { param } = request;
    if (this.#table.endTokens.length === 0) {
      const message = `${param}: this model has no end token, so a grammar could not end an answer.`;
      throw new OutriderError("unsupported_parameter", message, param);
    }
    const digest = hash("sha256", JSON.stringify(request));
    const compiled =
      this.#cache.get(tenant, digest) ??
      (await this.#enqueue(tenant, () => this.#compileOnce(request, tenant, digest)));
    const state =
      committed.length === 0
        ? compiled
        : await this.#enqueue(tenant, () =>
            this.#start().call("advance", compiled, committed, param),
          );
    return { open: () => this.#pool!.open(state, param) };
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#thread?.close();
  }

  async #compileOnce(
    request: GrammarRequest,
    tenant: string,
    digest: string,
  ): Promise<ParserState> {
    // A request that was ahead in the queue may have had the same grammar.
    const cached = this.#cache.get(tenant, digest);
    if (cached) return cached;
    const thread = this.#start();
    if (!this.#pool) {
      const image = await thread.call("getImage");
      this.#pool ??= new MatcherPool(image);
    }
    const state = await thread.call("compile", request);
    this.#cache.set(tenant, digest, state);
    return state;
  }

  /** Each tenant has one job at a time at the thread, so tenants take turns. */
  async #enqueue<T>(tenant: string, job: () => Promise<T>): Promise<T> {
    const queue = this.#queues.get(tenant) ?? { length: 0, last: Promise.resolve() };
    if (queue.length >= MAX_QUEUED_PER_TENANT)
      throw new OutriderError(
        "overloaded",
        "Too many grammars are being compiled. Try again shortly.",
      );
    const result = queue.last.then(job, job);
    this.#queues.set(tenant, queue);
    queue.length++;
    queue.last = result;
    try {
      return await result;
    } finally {
      if (--queue.length === 0) this.#queues.delete(tenant);
    }
  }

  #start(): Thread<GrammarThread> {
    if (this.#isClosed) throw new OutriderError("sequence_lost", "The backend is shutting down.");
    if (!this.#thread) {
      this.#thread = new Thread<GrammarThread>("gpu-backend/grammar/grammar-thread", this.#table);
      this.#thread.crashed.catch(this.#onCrash);
    }
    return this.#thread;
  }
}
