/**
 * Drafts with a model's multi-token prediction (MTP) head: one more layer, with a context of its
 * own. At each position it reads the token and the hidden state of the position before, and
 * predicts the next token. Committed tokens come with the target's hidden states, and draft tokens
 * with the head's own.
 */
import type { HeadDraft, HeadRequest } from "../../../core/speculation/head-draft.ts";
import { softmax } from "../../../core/util/statistics.ts";
import type { HeadInput } from "../engine.ts";
import type { Context, Row } from "./ffi/context.ts";

interface HeadCache {
  id: number;
  length: number;
  /** The target's hidden state at the last position. */
  hidden: Float32Array;
  /** The last rows, which the head runs only once a draft needs them or there are many. */
  pending: Row[];
}

/** A draft in progress. `row` is the head's next input: the end of the draft's likeliest path. */
interface Drafting {
  request: HeadRequest;
  cache: HeadCache;
  draft: Omit<HeadDraft, "ms">;
  row: Row;
  node: number;
  pathProb: number;
}

/** A cache that nobody drafts from runs its pending rows once it has this many. */
const MAX_PENDING_ROWS = 64;
/** Probabilities are normalised over this many tokens, as in llama.cpp. */
const TOP_TOKENS = 10;
/** In a tree, the likeliest token at each position may have this many siblings. */
const SIBLINGS = 2;

export class MtpHead {
  readonly #context: Context;
  readonly #width: number;
  readonly #caches = new Map<number, HeadCache>();
  readonly #freeIds: number[];
  /** Stands in where the hidden state is unknown: before the first token, and at a cut. */
  readonly #noHidden: Float32Array;

  constructor(context: Context, caches: number, draftsTrees: boolean) {
    context.outputHidden("with logits");
    this.#context = context;
    this.#width = draftsTrees ? 1 + SIBLINGS : 1;
    this.#freeIds = Array.from({ length: caches }, (_, id) => id);
    this.#noHidden = new Float32Array(context.hiddenSize);
  }

  /** Takes in the tokens that the target has kept from position `start` on. */
  append(
    name: number,
    start: number,
    kept: readonly { token: number; hidden: Float32Array }[],
  ): void {
    const cache = start === 0 ? this.#open(name) : this.#caches.get(name);
    if (!cache) return;
    for (const { token, hidden } of kept) {
      cache.pending.push(createRow(cache, cache.length++, token, cache.hidden, false));
      cache.hidden = hidden;
    }
    if (cache.pending.length >= MAX_PENDING_ROWS) this.#catchUp(name);
  }

  fork(source: number, target: number, length: number): void {
    this.#catchUp(source);
    const from = this.#caches.get(source);
    const to = from && (source === target ? from : this.#open(target));
    if (!to) return;
    if (to === from) this.#context.truncate(to.id, length);
    else this.#context.share(from.id, to.id, 0, length);
    to.hidden = length === from.length ? from.hidden : this.#noHidden;
    to.length = length;
  }

  release(name: number): void {
    const cache = this.#caches.get(name);
    if (!cache) return;
    this.#context.truncate(cache.id, 0);
    this.#freeIds.push(cache.id);
    this.#caches.delete(name);
  }

  /** Drafts after each cache's next token. All the drafts share one pass for each level. */
  draft(requests: readonly HeadInput[]): HeadDraft[] {
    const startedAt = performance.now();
    const drafts = requests.map((): Drafting["draft"] => ({ tokens: [], parents: [], probs: [] }));
    const all = requests.flatMap((request, i): Drafting | [] => {
      const cache = this.#caches.get(request.cache);
      if (!cache || request.depth < 1) return [];
      const row = createRow(cache, cache.length, request.token, cache.hidden, true);
      return { request, cache, draft: drafts[i]!, row, node: -1, pathProb: 1 };
    });
    try {
      this.#runPending(all.map(({ cache }) => cache));
      for (let active = all; active.length > 0; ) active = this.#extend(active);
    } catch (error) {
      for (const request of requests) this.release(request.cache);
      throw error;
    }
    for (const { cache } of all) this.#context.truncate(cache.id, cache.length);
    const ms = (performance.now() - startedAt) / drafts.length;
    return drafts.map((draft) => ({ ...draft, ms }));
  }

  /** Adds one level to each draft, and returns those that are worth another. */
  #extend(active: readonly Drafting[]): Drafting[] {
    const { vocabSize } = this.#context;
    const logits = this.#context.decode(active.map(({ row }) => row));
    const hidden = this.#context.readHidden(active.length);

    return active.flatMap((drafting, i) => {
      const { request, cache, draft, row, node, pathProb } = drafting;
      const values = logits.subarray(i * vocabSize, (i + 1) * vocabSize);
      const tokens = findLargest(values, TOP_TOKENS);
      const probs = softmax(tokens.map((token) => values[token]!));
      const first = draft.tokens.length;
      for (const [rank, token] of tokens.slice(0, this.#width).entries()) {
        if (rank > 0 && pathProb * probs[rank]! < request.minProb) break;
        draft.tokens.push(token);
        draft.parents.push(node);
        draft.probs.push(probs[rank]!);
      }
      const position = row.position + 1;
      const prob = pathProb * probs[0]!;
      // The comparison is also false if the logits are not numbers.
      if (!(prob >= request.minProb) || position - cache.length >= request.depth) return [];
      const next = createRow(cache, position, tokens[0]!, hidden[i]!, true);
      return { ...drafting, row: next, node: first, pathProb: prob };
    });
  }

  /**
   * Pending rows never share a call with a draft's. In a call where only some rows have logits,
   * several architectures return the hidden states of the wrong rows.
   */
  #runPending(caches: readonly HeadCache[]): void {
    const rows = caches.flatMap((cache) => cache.pending.splice(0));
    const { batchRows } = this.#context;
    for (let start = 0; start < rows.length; start += batchRows)
      this.#context.decode(rows.slice(start, start + batchRows));
  }

  /** Runs one cache's pending rows. If that fails, its sequence goes on without the head. */
  #catchUp(name: number): void {
    const cache = this.#caches.get(name);
    try {
      if (cache) this.#runPending([cache]);
    } catch {
      this.release(name);
    }
  }

  #open(name: number): HeadCache | undefined {
    const id = this.#freeIds.pop();
    if (id === undefined) return undefined;
    this.#caches.set(name, { id, length: 0, hidden: this.#noHidden, pending: [] });
    return this.#caches.get(name);
  }
}

function createRow(
  { id }: HeadCache,
  position: number,
  token: number,
  previousHidden: Float32Array,
  wantsLogits: boolean,
): Row {
  return { token, position, ids: [id], wantsLogits, previousHidden };
}

/** Returns the indices of the `count` largest values, largest first. NaN is never among them. */
function findLargest(values: Float32Array, count: number): number[] {
  const indices: number[] = [];
  let threshold = Number.NEGATIVE_INFINITY;
  for (let index = 0; index < values.length; index++) {
    const value = values[index]!;
    if (!(value > threshold)) continue;
    indices.splice(indices.findLastIndex((other) => values[other]! >= value) + 1, 0, index);
    if (indices.length > count) indices.pop();
    if (indices.length === count) threshold = values[indices.at(-1)!]!;
  }
  return indices;
}
