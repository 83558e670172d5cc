/**
 * The frames that keep a backend's replicas of datastores. An edge sends them only to a backend whose
 * `hello` has `replicas`, and a backend sends them only in reply. docs/link.md describes them.
 */
import { z } from "zod";

/** The most symbols that one `replica_text` holds. A commit or draft waits behind one at most. */
export const MAX_FETCH_SYMBOLS = 2 ** 17;
/** A symbol is a token plus one, or a zero after each document, in three little-endian bytes. */
export const LOG_SYMBOL_BYTES = 3;
const MAX_WEIGHTS_BYTES = 2 ** 18;

const count = z.int().min(0);
const bytes = (most: number): z.ZodType<Uint8Array> =>
  z.custom<Uint8Array>((value) => value instanceof Uint8Array && value.length <= most);

/** Names one datastore's log. Its id is random, and changes when the datastore is erased. */
const logName = { tenant: z.string().max(256), id: z.string().max(64) };
/** The positions, in symbols, between which the datastore now holds its log. */
const logBounds = { start: count, end: count };
const learntWeights = z.object({ version: count, bytes: bytes(MAX_WEIGHTS_BYTES) });

/** The `tag` of a grant or an erasure numbers it among those of its link, to show their order. */
export const replicaUpFrames = [
  z.object({
    type: z.literal("replica_grant"),
    tag: count,
    ...logName,
    ...logBounds,
    /** The tags of the sequences that may draft from this log. */
    sequences: z.array(count),
  }),
  z.object({
    type: z.literal("replica_text"),
    tag: count,
    /** Absent if the edge cannot supply it. */
    text: bytes(MAX_FETCH_SYMBOLS * LOG_SYMBOL_BYTES).optional(),
    weights: learntWeights.optional(),
  }),
  z.object({ type: z.literal("replica_erase"), tag: count, ...logName }),
] as const;

export const replicaDownFrames = [
  z.object({ type: z.literal("replica_fetch"), tag: count, ...logName, from: count, to: count }),
  z.object({ type: z.literal("replica_erased"), tag: count }),
] as const;

export type ReplicaUpFrame = z.infer<(typeof replicaUpFrames)[number]>;
export type ReplicaDownFrame = z.infer<(typeof replicaDownFrames)[number]>;
export type ReplicaFrame<T extends (ReplicaUpFrame | ReplicaDownFrame)["type"]> = Extract<
  ReplicaUpFrame | ReplicaDownFrame,
  { type: T }
>;
export type LearntWeights = z.infer<typeof learntWeights>;

/** What a datastore holds now. One that has never been written to has an empty id. */
export interface LogHead {
  id: string;
  start: number;
  end: number;
}

/** A range of a log's text. The range that ends the log comes with the drafter's learnt weights. */
export interface LogText {
  text: Uint8Array;
  weights?: LearntWeights;
}

export function isReplicaFrame<F extends { type: string }>(
  frame: F,
): frame is Extract<F, ReplicaUpFrame | ReplicaDownFrame> {
  return frame.type.startsWith("replica_");
}
