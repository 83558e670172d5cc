/** An in-memory datastore, with the same segments, merges and learning as the served one. */
import { groupDocuments, maxSegmentSize, nextMerge } from "../../core/datastore/segment-policy.ts";
import { Drafter } from "../../wasm/drafter.ts";
import type { Heap } from "../../wasm/heap.ts";
import { buildSegment, ENTRY_BYTES, Segment } from "../../wasm/segment.ts";
import { runToEnd } from "../../wasm/suffix-sort.ts";
import type { TraceRow } from "./trace.ts";

const MAX_SIZE = maxSegmentSize(Number.POSITIVE_INFINITY);

export class MemoryStore {
  readonly drafter: Drafter;
  readonly segments: Segment[] = [];
  readonly #heap: Heap;

  constructor(heap: Heap) {
    this.#heap = heap;
    this.drafter = new Drafter(heap);
  }

  /** Learns from an answer as if it had just been served, and stores it. */
  serve(row: TraceRow): void {
    const drafting = this.drafter.open({ ...row, choice: 0 });
    drafting.commit(row.output, row.hints);
    this.drafter.weights = drafting.learntWeights();
    drafting.close();
    this.add([row.output]);
  }

  add(documents: readonly (readonly number[])[]): void {
    const { segments } = this;
    for (const group of groupDocuments(
      documents.map((d) => Uint32Array.from(d)),
      MAX_SIZE,
    )) {
      segments.push(runToEnd(buildSegment(this.#heap, group)));
    }
    for (;;) {
      const run = nextMerge(
        segments.map(({ length }) => length),
        MAX_SIZE,
      );
      if (!run) break;
      segments.splice(run[0], run[1] - run[0], this.#merge(segments.slice(...run)));
    }
    this.drafter.useSegments(segments);
  }

  #merge(parts: Segment[]): Segment {
    // Adjacent segments share one separator, so each but the first drops its leading one.
    const text = parts.map(({ bytes, length }, i) =>
      bytes.slice(i && ENTRY_BYTES, length * ENTRY_BYTES),
    );
    for (const part of parts) part.free();
    const length = text.reduce((sum, piece) => sum + piece.length / ENTRY_BYTES, 0);
    return runToEnd(Segment.build(this.#heap, text, length));
  }
}
