/** Sorts the suffixes of one text at a time, away from the step loop. */
import { constants, getPriority, setPriority } from "node:os";
import { Heap } from "../../wasm/heap.ts";
import { ENTRY_BYTES, Segment } from "../../wasm/segment.ts";
import { runToEnd } from "../../wasm/suffix-sort.ts";
import { collectGarbage } from "../threads/collect-garbage.ts";
import { serve } from "../threads/rpc.ts";

/** A sort of more symbols than this has memory of its own, which is given back at once. */
const LARGE_SORT = 2 ** 19;

// An engine on the CPU goes first. Only Linux gives each thread a priority of its own.
if (process.platform === "linux")
  setPriority(Math.max(getPriority(), constants.priority.PRIORITY_BELOW_NORMAL));

interface Options {
  kernel: WebAssembly.Module;
  /** Holds the piece that is being passed in or out. */
  shared: Uint8Array;
}

const methods = await serve(({ kernel, shared }: Options) => {
  // A memory for each small sort would stay resident until this thread next collected garbage.
  const smallSorts = new Heap(kernel);
  let text = new Uint8Array();
  let filled = 0;
  let segment: Segment | undefined;
  return {
    begin(length: number) {
      text = new Uint8Array(length * ENTRY_BYTES);
      filled = 0;
    },
    add(size: number) {
      text.set(shared.subarray(0, size), filled);
      filled += size;
    },
    /** Returns the segment's size in bytes. */
    sort() {
      const pieces = [text.subarray(0, filled)];
      const length = text.length / ENTRY_BYTES;
      const heap = length > LARGE_SORT ? new Heap(kernel) : smallSorts;
      segment = runToEnd(Segment.build(heap, pieces, length));
      text = new Uint8Array();
      return segment.bytes.length;
    },
    /** Returns the piece's size. */
    read(at: number) {
      const piece = segment!.bytes.subarray(at, at + shared.length);
      shared.set(piece);
      return piece.length;
    },
    release() {
      const isLarge = segment!.length > LARGE_SORT;
      segment!.free();
      segment = undefined;
      if (isLarge) collectGarbage();
    },
  };
});

export type SortThread = typeof methods;
