/** Sorts the suffixes of one text at a time, away from the step loop. */
import { constants, getPriority, setPriority } from "node:os";
import { Heap } from "../../wasm/heap.ts";
import { Segment } from "../../wasm/segment.ts";
import { runToEnd } from "../../wasm/suffix-sort.ts";
import { collectGarbage } from "../threads/collect-garbage.ts";
import { serve } from "../threads/rpc.ts";

/** After a sort of more symbols than this, its memory is given back at once. */
const LARGE_SORT = 2 ** 19;

// An engine on the CPU goes first. Only Linux gives each thread a priority of its own.
if (process.platform === "linux")
  setPriority(Math.max(getPriority(), constants.priority.PRIORITY_BELOW_NORMAL));

const methods = await serve((kernel: WebAssembly.Module) => {
  const text: Uint8Array[] = [];
  let segment: Segment | undefined;
  return {
    add: (piece: Uint8Array) => void text.push(piece),
    /** Returns the segment's size in bytes. */
    sort(length: number) {
      segment = runToEnd(Segment.build(new Heap(kernel), text.splice(0), length));
      return segment.bytes.length;
    },
    read: (at: number, size: number) => segment!.bytes.slice(at, at + size),
    release() {
      const isLarge = segment!.length > LARGE_SORT;
      segment = undefined;
      if (isLarge) collectGarbage();
    },
  };
});

export type SortThread = typeof methods;
