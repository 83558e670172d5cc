/**
 * The `llama` engine: tree verification on llama.cpp. Each cache is a llama.cpp sequence id. During
 * a pass, every leaf after the first gets a temporary id that shares the cache's cells, and a node
 * belongs to the ids of all the leaves under it. Accepting a path keeps one leaf's id and frees the
 * others, so keys and values are never copied.
 */
import type { Engine, EngineInput, EngineLimits } from "../engine.ts";
import type { Context, Row } from "./ffi/context.ts";
import { BATCH_ROWS, batchesEqualLengths, countUbatchRows, type Layout } from "./layout.ts";
import type { MtpHead } from "./mtp-head.ts";
import { type CallLimits, type PartRows, planCalls } from "./plan-calls.ts";
import { type Cache, SequenceMemory } from "./sequence-memory.ts";
import { hasState } from "./strategy.ts";

export interface LlamaEngineOptions {
  limits: EngineLimits;
  layout: Layout;
  isOnGpu: boolean;
  suppressed: readonly number[];
  head: MtpHead | undefined;
  close(): void;
}

/** One sequence's rows from the last pass, which have been neither kept nor rolled back yet. */
interface Unsettled extends PartRows {
  /** The sequence id of each leaf. The first is the cache's own. */
  ids: number[];
  /** How many of the last rows can be rolled back, and how many of those are padding. */
  revocable: number;
  padding: number;
}

/** About how many rows add as much time to a pass as reading the weights does. */
const CHEAP_PADDING = { gpu: 128, cpu: 4 };

export class LlamaEngine implements Engine {
  readonly limits: EngineLimits;
  readonly draft: Engine["draft"];
  readonly #context: Context;
  readonly #memory: SequenceMemory;
  readonly #options: LlamaEngineOptions;
  readonly #callLimits: CallLimits;
  /** True for a recurrent state or a sliding window, which can roll back only their latest rows. */
  readonly #forgets: boolean;
  readonly #caches = new Map<number, Cache>();
  readonly #unsettled = new Map<number, Unsettled>();
  /** Caches that could not be rolled back. Any use but releasing them is an error. */
  readonly #lost = new Set<number>();
  /** The last pass's hidden states, if there is a head. */
  readonly #hidden = new Map<Row, Float32Array>();

  constructor(context: Context, options: LlamaEngineOptions) {
    const { layout, head, isOnGpu } = options;
    this.limits = options.limits;
    this.draft = head?.draft.bind(head);
    this.#context = context;
    this.#memory = new SequenceMemory(context, layout);
    this.#options = options;
    this.#forgets = hasState(layout.facts) || layout.facts.window > 0;
    this.#callLimits = {
      rows: context.batchRows,
      draftCallRows: Math.min(
        context.batchRows,
        this.#forgets ? countUbatchRows(layout) : BATCH_ROWS,
      ),
      cheapPadding: batchesEqualLengths(layout)
        ? CHEAP_PADDING[isOnGpu ? "gpu" : "cpu"]
        : undefined,
    };
  }

  async forward(parts: readonly EngineInput[]): Promise<Float32Array[]> {
    this.#discardUnsettled();
    const branched = parts.map((part) => this.#branch(part));
    const byId = branched.toSorted((a, b) => a.ids[0]! - b.ids[0]!);
    const { calls, tails } = planCalls(byId, this.#callLimits);
    for (const [i, part] of byId.entries()) Object.assign(part, tails[i]);
    for (const { cache } of parts) this.#caches.get(cache)!.isRolledBack = false;

    const logits = this.#decode(calls);
    return branched.map(({ rows }) => joinRows(rows.flatMap((row) => logits.get(row) ?? [])));
  }

  keep(name: number, path: readonly number[]): void {
    if (!this.#settle(name, path)) throw new Error("This model's memory cannot be rolled back.");
  }

  fork(source: number, target: number, length: number): void {
    this.#discardUnsettled();
    const from = this.#find(source);
    if (!from || length === 0) {
      this.release(target);
      return;
    }
    if (length < from.length && this.limits.cacheLimits.reuse !== "any")
      throw new Error("This model's caches can only be shared whole.");
    const shared = Math.min(length, from.length);
    if (source !== target) {
      this.release(target);
      this.#caches.set(target, this.#memory.copy(from, shared));
    } else if (shared < from.length) {
      from.length = shared;
      this.#memory.rollBack(from);
    }
    this.#options.head?.fork(source, target, shared);
  }

  release(name: number): void {
    const cache = this.#caches.get(name);
    for (const id of this.#unsettled.get(name)?.ids ?? (cache ? [cache.id] : []))
      this.#memory.free(id);
    this.#unsettled.delete(name);
    this.#caches.delete(name);
    this.#lost.delete(name);
    this.#options.head?.release(name);
  }

  async close(): Promise<void> {
    this.#options.close();
  }

  #find(name: number): Cache | undefined {
    if (this.#lost.has(name)) throw new Error("This cache could not be rolled back, and is lost.");
    return this.#caches.get(name);
  }

  #branch(part: EngineInput): Unsettled {
    const { cache: name, tokens, parents, firstLogitRow } = part;
    const { draftRows = Math.max(0, tokens.length - firstLogitRow - 1) } = part;
    const { branching, depth = draftRows } = this.limits.cacheLimits;
    const cache = this.#find(name) ?? { id: this.#memory.allocate(), length: 0 };
    this.#caches.set(name, cache);
    this.#memory.trimWindow(cache);
    const unsettled: Unsettled = {
      rows: [],
      ids: [cache.id],
      // A draft that is too deep to roll back runs as ordinary rows, which must then all be kept.
      draftRows: branching === "none" || draftRows > depth ? 0 : draftRows,
      revocable: Number.POSITIVE_INFINITY,
      padding: 0,
    };
    this.#unsettled.set(name, unsettled);

    const rows: Row[] = [];
    for (const [row, token] of tokens.entries()) {
      const position = (rows[parents[row]!]?.position ?? cache.length - 1) + 1;
      if (position >= this.limits.contextLength) throw new Error("The context is full.");
      rows.push({ token, position, ids: [], wantsLogits: row >= firstLogitRow });
    }
    const inner = new Set(parents);
    const leaves = [...tokens.keys()].filter((row) => !inner.has(row));
    if (leaves.length > 1 && branching !== "tree")
      throw new Error("This model's memory cannot branch.");
    const { ids } = unsettled;
    for (const [i, leaf] of leaves.entries()) {
      ids[i] ??= this.#memory.copy(cache, cache.length).id;
      for (let row = leaf; row >= 0; row = parents[row]!) rows[row]!.ids.push(ids[i]);
    }
    return Object.assign(unsettled, { rows });
  }

  /** Runs the calls, and returns the logits of each row that wants them. */
  #decode(calls: readonly Row[][]): Map<Row, Float32Array> {
    const { vocabSize } = this.limits;
    const logits = new Map<Row, Float32Array>();
    this.#hidden.clear();
    for (const rows of calls) {
      const output = this.#context.decode(rows);
      // The next call overwrites llama.cpp's buffer.
      const values = rows === calls.at(-1) ? output : output.slice();
      for (const token of this.#options.suppressed) {
        for (let at = token; at < values.length; at += vocabSize) values[at] = -Infinity;
      }
      for (const [i, row] of rows.filter((row) => row.wantsLogits).entries())
        logits.set(row, values.subarray(i * vocabSize, (i + 1) * vocabSize));
      if (!this.#options.head) continue;
      for (const [i, hidden] of this.#context.readHidden(rows.length).entries())
        this.#hidden.set(rows[i]!, hidden);
    }
    return logits;
  }

  #discardUnsettled(): void {
    for (const name of this.#unsettled.keys()) this.#settle(name, []);
  }

  /** Keeps a path and removes the other rows. Returns false if that lost the cache. */
  #settle(name: number, path: readonly number[]): boolean {
    const cache = this.#caches.get(name)!;
    const { rows, ids, revocable, padding } = this.#unsettled.get(name)!;
    const start = cache.length;
    if (start + path.length === 0) {
      this.release(name);
      return true;
    }
    this.#unsettled.delete(name);
    cache.id = rows[path.at(-1) ?? -1]?.ids[0] ?? cache.id;
    cache.length += path.length;
    for (const id of ids) if (id !== cache.id) this.#memory.free(id);

    const removed = rows.length + padding - path.length;
    if (removed > 0 && ((this.#forgets && removed > revocable) || !this.#memory.rollBack(cache))) {
      this.release(name);
      this.#lost.add(name);
      return false;
    }
    const kept = path.map((row) => rows[row]!);
    this.#options.head?.append(
      name,
      start,
      kept.map((row) => ({ token: row.token, hidden: this.#hidden.get(row)! })),
    );
    return true;
  }
}

/** Joins rows of logits, without copying them if they are adjacent already. */
function joinRows(rows: readonly Float32Array[]): Float32Array {
  const [first] = rows;
  if (!first) return new Float32Array();
  const length = rows.length * first.length;
  if (first.buffer === rows.at(-1)!.buffer)
    return new Float32Array(first.buffer, first.byteOffset, length);
  const joined = new Float32Array(length);
  for (const [i, row] of rows.entries()) joined.set(row, i * row.length);
  return joined;
}
