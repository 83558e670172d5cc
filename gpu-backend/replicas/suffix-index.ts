/**
 * A backend's index of a range of one datastore's log. It sorts the text itself, into a few suffix
 * arrays of up to 16 million symbols, so the cost of a draft does not depend on how many segments
 * the Datastore keeps. Each index has a WASM memory of its own, which goes when the index does.
 */
import type { LogIndex } from "../../core/datastore/backend-replica.ts";
import { nextMerge } from "../../core/datastore/segment-policy.ts";
import type { Drafting, DraftSubject } from "../../core/protocol/draft.ts";
import type { LearntWeights } from "../../core/protocol/replica-frames.ts";
import { Drafter, WEIGHTS_VERSION } from "../../wasm/drafter.ts";
import { Heap } from "../../wasm/heap.ts";
import { ENTRY_BYTES, Segment } from "../../wasm/segment.ts";
import { PIECE_BYTES, type Sort } from "./sorter.ts";

/** The log from `from` to `to`: as it arrived, or sorted, with a separator on each side. */
type Part = { from: number; to: number } & ({ text: Uint8Array } | { segment: Segment });

/** Each suffix array is at least this many times the size of the next, unless both are full. */
const MERGE_RATIO = 8;
const SEPARATOR = new Uint8Array(ENTRY_BYTES);

export class SuffixIndex implements LogIndex {
  readonly #heap: Heap;
  readonly #drafter: Drafter;
  readonly #sort: Sort;
  readonly #maxPartLength: number;
  /** Oldest first, with no gaps. */
  #parts: Part[] = [];

  constructor(kernel: WebAssembly.Module, sort: Sort, maxPartLength: number) {
    this.#heap = new Heap(kernel);
    this.#drafter = new Drafter(this.#heap);
    this.#sort = sort;
    this.#maxPartLength = maxPartLength;
  }

  /** How many suffix arrays a lookup searches. */
  get segmentCount(): number {
    return this.#parts.length;
  }

  open(subject: DraftSubject): Drafting {
    return this.#drafter.open(subject);
  }

  setWeights({ version, bytes }: LearntWeights): void {
    if (version === WEIGHTS_VERSION && bytes.length === this.#heap.kernel.weightsBytes())
      this.#drafter.weights = new Uint8Array(bytes);
  }

  async add(from: number, to: number, text: Uint8Array): Promise<void> {
    const part: Part = { from, to, text };
    if (to === this.#parts[0]?.from) this.#parts.unshift(part);
    else this.#parts.push(part);
    for (let run = this.#nextRun(); run; run = this.#nextRun())
      await this.#rebuild(this.#parts.slice(...run));
  }

  async dropBefore(position: number): Promise<void> {
    this.#remove(this.#parts.filter(({ to }) => to <= position));
    const [oldest] = this.#parts;
    if (oldest && oldest.from < position) await this.#rebuild([oldest], position);
  }

  /** The next parts to sort as one. New text is sorted with its neighbours if it would merge. */
  #nextRun(): [number, number] | undefined {
    const lengths = this.#parts.map(({ from, to }) => to - from);
    const unsorted = this.#parts.findIndex((part) => "text" in part);
    const run = nextMerge(lengths, this.#maxPartLength, MERGE_RATIO);
    return run ?? (unsorted < 0 ? undefined : [unsorted, unsorted + 1]);
  }

  /**
   * Replaces neighbours by one suffix array. They are freed once it is sorted, and before it is
   * copied in, so the index never holds a text twice. Drafts lack that text during the copy.
   */
  async #rebuild(parts: Part[], from = parts[0]!.from): Promise<void> {
    const { to } = parts.at(-1)!;
    const lastPiece = [...this.#read(parts.at(-1)!, to - 1)][0]!;
    const ending = lastPiece.some(Boolean) ? [SEPARATOR] : [];
    const length = 1 + (to - from) + ending.length;
    const place = this.#parts.indexOf(parts[0]!);
    let segment: Segment | undefined;
    await this.#sort(this.#join(parts, from, ending), length, (piece, at) => {
      if (at === 0) this.#remove(parts);
      segment ??= Segment.allocateWithCache(this.#heap, length);
      segment.bytes.set(piece, at);
    });
    this.#parts.splice(place, 0, { from, to, segment: segment! });
    this.#publish();
  }

  *#join(parts: Part[], from: number, ending: Uint8Array[]): Generator<Uint8Array> {
    yield SEPARATOR;
    for (const part of parts) yield* this.#read(part, Math.max(from, part.from));
    yield* ending;
  }

  /** A part's text from a position on. A piece lasts until the heap's next allocation. */
  *#read(part: Part, position: number): Generator<Uint8Array> {
    const first = "segment" in part ? part.from - 1 : part.from;
    const end = (part.to - first) * ENTRY_BYTES;
    for (let at = (position - first) * ENTRY_BYTES; at < end; at += PIECE_BYTES) {
      const bytes = "segment" in part ? part.segment.bytes : part.text;
      yield bytes.subarray(at, Math.min(end, at + PIECE_BYTES));
    }
  }

  #remove(parts: Part[]): void {
    this.#parts = this.#parts.filter((part) => !parts.includes(part));
    this.#publish();
    for (const segment of listSegments(parts)) segment.free();
  }

  #publish(): void {
    this.#drafter.useSegments(listSegments(this.#parts));
  }
}

function listSegments(parts: readonly Part[]): Segment[] {
  return parts.flatMap((part) => ("segment" in part ? [part.segment] : []));
}
