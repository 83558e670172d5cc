/** A baseline: SSSD as published (Marzollo et al., "Simply-Scalable Speculative Decoding"). */
import {
  type Draft,
  type Drafting,
  emptyDraft,
  findChild,
  ROOT,
} from "../../core/protocol/draft.ts";
import type { Heap } from "../../wasm/heap.ts";
import { buildSegment, widen } from "../../wasm/segment.ts";
import { runToEnd } from "../../wasm/suffix-sort.ts";
import { matchLength } from "./prompt-lookup.ts";

const [LONGEST_PREFIX, SAMPLES, ENOUGH_SAMPLES, INPUT_DISCOUNT] = [4, 100, 50, 0.6];

/** A candidate node: the continuations from one source that share the same path so far. */
interface Branch {
  continuations: number[][];
  depth: number;
  probability: number;
  decay: number;
  parent: number;
}

export class Sssd {
  readonly #symbols: Int32Array;
  readonly #suffixes: Int32Array;
  readonly #maxDepth: number;

  constructor(heap: Heap, documents: readonly number[][], maxDepth: number) {
    const segment = runToEnd(buildSegment(heap, documents));
    const words = new Int32Array(2 * segment.length);
    widen(segment.bytes, words);
    segment.free();
    this.#symbols = words.subarray(0, segment.length);
    this.#suffixes = words.subarray(segment.length);
    this.#maxDepth = maxDepth;
  }

  open(prompt: readonly number[]): Drafting {
    const text = [...prompt];
    return {
      commit: (tokens) => void text.push(...tokens),
      close() {},
      draft: (maxNodes) => {
        const depth = Math.min(maxNodes, this.#maxDepth);
        const stored = { continuations: this.#sample(text, depth), probability: 1, decay: 1 };
        const sources = [stored, ...inputSources(text, depth)];
        const queue = sources.flatMap((source) => split({ ...source, depth: 0, parent: ROOT }, 1));
        return fuse(queue, emptyDraft(text.length - prompt.length), maxNodes);
      },
    };
  }

  #sample(text: readonly number[], depth: number): number[][] {
    const found: number[][] = [];
    for (let size = Math.min(LONGEST_PREFIX, text.length); size > 0; size--) {
      const prefix = text.slice(-size);
      const [low, high] = [this.#bound(prefix, 0), this.#bound(prefix, 1)];
      for (let rank = low; rank < high; rank += Math.max(1, (high - low) / SAMPLES)) {
        const start = this.#suffixes[Math.floor(rank)]! + size;
        const tokens = Array.from(this.#symbols.subarray(start, start + depth), (s) => s - 1);
        found.push(tokens.includes(-1) ? tokens.slice(0, tokens.indexOf(-1)) : tokens);
      }
      if (found.length >= ENOUGH_SAMPLES) break;
    }
    return found;
  }

  /** Binary search for the first suffix that is at least (`sign` 0) or above (1) the prefix. */
  #bound(prefix: readonly number[], sign: 0 | 1): number {
    let [low, high] = [0, this.#suffixes.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      const start = this.#suffixes[middle]!;
      const order = prefix.reduce((sofar, t, i) => sofar || this.#symbols[start + i]! - t - 1, 0);
      if (order < sign) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

function inputSources(text: readonly number[], depth: number): Omit<Branch, "depth" | "parent">[] {
  const sources = Array.from({ length: LONGEST_PREFIX }, (_, i) => ({
    continuations: [] as number[][],
    probability: INPUT_DISCOUNT,
    decay: INPUT_DISCOUNT + 0.1 * (i + 1),
  }));
  for (let place = 1; place < text.length; place++) {
    for (const source of sources.slice(0, matchLength(text, place, LONGEST_PREFIX))) {
      source.continuations.push(text.slice(place, place + depth));
    }
  }
  return sources;
}

function split(branch: Branch, discount: number): Branch[] {
  const { continuations, depth, probability } = branch;
  const longer = continuations.filter((tokens) => tokens.length > depth);
  return [...Map.groupBy(longer, (tokens) => tokens[depth]).values()].map((group) => ({
    ...branch,
    continuations: group,
    depth: depth + 1,
    probability: (probability * discount * group.length) / continuations.length,
  }));
}

function fuse(queue: Branch[], draft: Draft, maxNodes: number): Draft {
  while (queue.length > 0 && draft.tokens.length < maxNodes) {
    const best = queue.sort((a, b) => a.probability - b.probability).pop()!;
    const token = best.continuations[0]![best.depth - 1]!;
    let node = findChild(draft, best.parent, token);
    if (node === undefined) {
      node = draft.tokens.push(token) - 1;
      draft.parents.push(best.parent);
      draft.chances.push(best.probability);
    }
    queue.push(...split({ ...best, parent: node }, best.decay));
  }
  return draft;
}
