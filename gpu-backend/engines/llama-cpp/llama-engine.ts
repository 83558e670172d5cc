/**
 * The `llama` engine: tree verification on llama.cpp. Each cache is a llama.cpp sequence id. During
 * a pass, every leaf after the first gets a temporary id that shares the cache's cells, and a node
 * belongs to the ids of all the leaves under it. Accepting a path keeps one leaf's id and frees the
 * others, so keys and values are never copied.
 */
import type { BatchPart, Engine, EngineLimits } from "../engine.ts";
import type { Memory, Row } from "./ffi/context.ts";

export interface LlamaEngineOptions {
  limits: EngineLimits;
  /** How many sequence ids the context has. */
  ids: number;
  suppressed: readonly number[];
  close(): void;
}

interface Cache {
  id: number;
  length: number;
}

/** One sequence's rows from the last pass, which have been neither kept nor rolled back yet. */
interface Unsettled {
  rows: Row[];
  ids: number[];
}

export class LlamaEngine implements Engine {
  readonly limits: EngineLimits;
  readonly #memory: Memory;
  readonly #options: LlamaEngineOptions;
  readonly #caches = new Map<number, Cache>();
  readonly #unsettled = new Map<number, Unsettled>();
  readonly #freeIds: number[];

  constructor(memory: Memory, options: LlamaEngineOptions) {
    this.limits = options.limits;
    this.#memory = memory;
    this.#options = options;
    this.#freeIds = Array.from({ length: options.ids }, (_, id) => id).reverse();
  }

  async forward(parts: readonly BatchPart[]): Promise<Float32Array[]> {
    for (const cache of this.#unsettled.keys()) this.keep(cache, []);
    const logits = this.#memory.decode(parts.flatMap((part) => this.#branch(part)));
    const { vocabSize } = this.limits;
    for (const token of this.#options.suppressed) {
      for (let at = token; at < logits.length; at += vocabSize) logits[at] = -Infinity;
    }
    let end = 0;
    return parts.map(({ tokens, firstLogitRow }) => {
      const start = end;
      end += (tokens.length - firstLogitRow) * vocabSize;
      return logits.subarray(start, end);
    });
  }

  keep(name: number, path: readonly number[]): void {
    const cache = this.#caches.get(name)!;
    const { rows, ids } = this.#unsettled.get(name)!;
    this.#unsettled.delete(name);
    cache.id = rows[path.at(-1) ?? -1]?.ids[0] ?? cache.id;
    cache.length += path.length;
    for (const id of ids) if (id !== cache.id) this.#free(id);
    if (path.length < rows.length) this.#memory.truncate(cache.id, cache.length);
    if (cache.length === 0) this.release(name);
  }

  fork(source: number, target: number, length: number): void {
    if (this.#unsettled.has(source)) this.keep(source, []);
    const from = this.#caches.get(source);
    if (!from || length === 0) {
      this.release(target);
      return;
    }
    if (length < from.length && this.limits.cacheLimits.branching !== "tree")
      throw new Error("This model's caches can only be shared whole.");
    const copy = { id: this.#borrow(from, length), length: Math.min(length, from.length) };
    this.release(target);
    this.#caches.set(target, copy);
  }

  release(name: number): void {
    const cache = this.#caches.get(name);
    for (const id of this.#unsettled.get(name)?.ids ?? (cache ? [cache.id] : [])) this.#free(id);
    this.#unsettled.delete(name);
    this.#caches.delete(name);
  }

  async close(): Promise<void> {
    this.#options.close();
  }

  #branch({ cache: name, tokens, parents, firstLogitRow }: BatchPart): Row[] {
    const cache = this.#caches.get(name) ?? { id: this.#borrow(), length: 0 };
    const rows: Row[] = [];
    const ids = [cache.id];
    this.#caches.set(name, cache);
    this.#unsettled.set(name, { rows, ids });

    for (const [row, token] of tokens.entries()) {
      const position = (rows[parents[row]!]?.position ?? cache.length - 1) + 1;
      if (position >= this.limits.contextLength) throw new Error("The context is full.");
      rows.push({ token, position, ids: [], wantsLogits: row >= firstLogitRow });
    }
    const inner = new Set(parents);
    const leaves = [...tokens.keys()].filter((row) => !inner.has(row));
    const { branching } = this.limits.cacheLimits;
    if (leaves.length > 1 && branching !== "tree")
      throw new Error("This model's memory cannot branch.");
    // llama.cpp reuses a cell once it has left the sliding window of its only sequence id, and it
    // counts draft rows that may yet be rolled back. A second id on the cells prevents that.
    if (branching === "chain" && tokens.length > 1) leaves.push(leaves[0]!);

    for (const [i, leaf] of leaves.entries()) {
      ids[i] ??= this.#borrow(cache, cache.length);
      for (let row = leaf; row >= 0; row = parents[row]!) rows[row]!.ids.push(ids[i]);
    }
    return rows;
  }

  #borrow(prefix?: Cache, length = 0): number {
    const id = this.#freeIds.pop();
    if (id === undefined) throw new Error("llama.cpp has no sequence id left.");
    if (prefix) this.#memory.share(prefix.id, id, length);
    return id;
  }

  #free(id: number): void {
    this.#memory.truncate(id, 0);
    this.#freeIds.push(id);
  }
}
