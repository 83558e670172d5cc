/** The frames of split mode. None has a field for a token or for text. See docs/link.md. */
import { z } from "zod";
import { failure } from "../../protocol/frames.ts";

export const SPLIT_PROTOCOL = "outrider.split.v1";
export const MAX_SPLIT_ROWS = 192;
/** How many frames of rows a device may send ahead of the replies. */
export const MAX_IN_FLIGHT = 4;

const count = z.int().min(0);
const states = z.custom<Uint8Array>((value) => value instanceof Uint8Array, "expected bytes");

const rows = z.object({
  type: z.literal("rows"),
  /** The path through the last frame's rows that the cache keeps. */
  keep: z.array(count).max(MAX_SPLIT_ROWS),
  /** A tree that continues the cache. The first row's parent is -1. */
  parents: z
    .array(z.int())
    .min(1)
    .max(MAX_SPLIT_ROWS)
    .refine(
      (all) =>
        all.every((parent, row) => (row === 0 ? parent === -1 : parent >= 0 && parent < row)),
      "expected a tree, with each parent before its children",
    ),
  /** Little-endian float32, row after row. */
  states,
  firstWanted: count,
});

export const splitUp = z.discriminatedUnion("type", [
  z.object({ type: z.literal("open"), maxRows: count.min(1) }),
  rows,
]);

export const splitDown = z.discriminatedUnion("type", [
  z.object({ type: z.literal("opened"), fixedMs: z.number(), rowMs: z.number() }),
  z.object({ type: z.literal("states"), states, heldMs: z.number() }),
  z.object({ type: z.literal("error"), failure }),
]);

export type SplitUp = z.infer<typeof splitUp>;
export type SplitDown = z.infer<typeof splitDown>;
export type Rows = Omit<z.infer<typeof rows>, "type">;

export function toBytes(floats: Float32Array): Uint8Array {
  return new Uint8Array(floats.buffer, floats.byteOffset, floats.byteLength);
}

/** A copy, since bytes within a frame need not be aligned. */
export function toFloats(bytes: Uint8Array): Float32Array {
  return new Float32Array(new Uint8Array(bytes).buffer);
}
