/** One tenant's text for one model, as suffix-array segments. Drafts come from replicas of it. */
import { DurableObject } from "cloudflare:workers";
import { readSettings } from "../../core/config/settings.ts";
import {
  groupDocuments,
  maxSegmentSize,
  nextMerge,
  overflow,
} from "../../core/datastore/segment-policy.ts";
import { choosePace, type DatastoreUpdate, type Pace } from "../../core/datastore/update-queue.ts";
import type { LogHead } from "../../core/protocol/replica-frames.ts";
import { sum } from "../../core/util/statistics.ts";
import { MAX_SEGMENTS } from "../../wasm/drafter.ts";
import { buildSegment, Segment, SYMBOL_BYTES } from "../../wasm/segment.ts";
import type { Env } from "../common/env.ts";
import { runSort } from "../common/isolate-heap.ts";
import { ROW_BYTES } from "../common/schema.ts";
import { type Change, notifyDispatchers } from "./notify.ts";
import { FIRST_EPOCH, type SegmentRow, SegmentTable, type Subscriber } from "./segment-table.ts";

export interface DatastoreStats {
  tokens: number;
  documents: number;
  segments: number;
  bytes: number;
  maxTokens: number;
}

export interface Manifest {
  epoch: string;
  /** The newest, as many as a drafter can search. */
  segments: SegmentRow[];
  weights: ArrayBuffer | undefined;
  // A Datastore of release 0.1 gives none of the rest.
  log?: LogHead;
  pace?: Pace;
  /** The bytes of small segments that the caller lacks, by id, which save it a call for each. */
  inlined?: Map<number, ArrayBuffer>;
}

/** A Dispatcher that has not asked for the manifest for this long no longer counts towards the pace. */
const ACTIVE_MS = 60_000;

export class Datastore extends DurableObject<Env> {
  readonly #cap = readSettings(this.env).OUTRIDER_DATASTORE_TOKENS;
  readonly #maxSize = maxSegmentSize(this.#cap);
  readonly #startedAt = Date.now();
  /** Those who have asked for the manifest since this object started, and when they last did. */
  readonly #seen = new Map<string, Subscriber & { at: number }>();
  /** Absent until the first write, since storage is billed until it is deleted. */
  #stored = SegmentTable.find(this.ctx.storage);

  /** The runtime holds the reply until the rows are on disk. */
  async append(documents: Uint32Array[]): Promise<Change | undefined> {
    const epoch = this.#epoch;
    for (const group of groupDocuments(documents, this.#maxSize)) {
      const symbols = sum(group.map((document) => document.length));
      const segment = await runSort((heap) => buildSegment(heap, group), symbols);
      try {
        if (this.#epoch !== epoch) return undefined;
        this.#table.add(segment, group.length);
      } finally {
        segment.free();
      }
      this.#dropOverflow();
    }
    if (this.#nextMerge()) await this.ctx.storage.setAlarm(Date.now());
    return this.#stored && this.#change();
  }

  async learn({ epoch, documents, weights }: DatastoreUpdate): Promise<void> {
    if (epoch !== undefined && epoch !== this.#epoch) return;
    if (weights) this.#table.weights = weights;
    await this.append(documents);
  }

  stats(): DatastoreStats {
    const segments = this.#segments;
    return {
      tokens: sum(segments.map(countTokens)),
      documents: sum(segments.map((segment) => segment.documents)),
      segments: segments.length,
      bytes: SYMBOL_BYTES * sum(segments.map((segment) => segment.length)),
      maxTokens: this.#cap,
    };
  }

  /**
   * The caller passes the change on to the Dispatchers. A worker of release 0.1 does not, and is
   * told instead whether every Dispatcher has confirmed that its copy is gone.
   */
  async erase(callerNotifies?: true): Promise<Change | boolean> {
    const { id, end } = this.#log;
    await this.ctx.blockConcurrencyWhile(() => this.#table.erase());
    const change = { ...this.#change(), erasedLog: end > 0 ? id : undefined };
    return callerNotifies ? change : (await notifyDispatchers(this.env, change)).isConfirmed;
  }

  /**
   * What the store holds now. The subscriber is named in later changes. `held` lists the ids of the
   * segments that it already has.
   */
  manifest(subscriber: Subscriber, held?: number[]): Manifest {
    const now = Date.now();
    this.#seen.set(subscriber.dispatcher, { ...subscriber, at: now });
    this.#stored?.subscribe(subscriber);
    const active = [...this.#seen.values()].filter(({ at }) => now - at < ACTIVE_MS);
    const segments = this.#segments.slice(-MAX_SEGMENTS);
    return {
      epoch: this.#epoch,
      segments,
      weights: this.#stored?.weights,
      log: this.#log,
      pace: choosePace(active.length),
      inlined: held && this.#readSmall(segments.filter(({ id }) => !held.includes(id))),
    };
  }

  /** Forgets Dispatchers that had no copy at some time after `since`, unless they may have one now. */
  unsubscribe(dispatchers: string[], since: number): void {
    for (const dispatcher of dispatchers) {
      if ((this.#seen.get(dispatcher)?.at ?? this.#startedAt - 1) >= since) continue;
      this.#seen.delete(dispatcher);
      this.#stored?.unsubscribe(dispatcher);
    }
  }

  /** Undefined if the segment has since been merged, dropped or erased. */
  piece(epoch: string, segment: number, number: number): ArrayBuffer | undefined {
    return epoch === this.#epoch ? this.#stored?.piece(segment, number) : undefined;
  }

  /** A range of the log, for a backend's replica. Undefined if it has been dropped or erased. */
  readLog(id: string, from: number, to: number): Uint8Array | undefined {
    return id === this.#log.id ? this.#stored?.readLog(from, to) : undefined;
  }

  /** Merges. If this is cut short the parts are still there, and the runtime calls it again. */
  override async alarm(): Promise<void> {
    for (let parts = this.#nextMerge(); parts; parts = this.#nextMerge()) await this.#merge(parts);
  }

  /** Only for writing, because it creates the tables. */
  get #table(): SegmentTable {
    if (this.#stored) return this.#stored;
    this.#stored = SegmentTable.create(this.ctx.storage);
    for (const subscriber of this.#seen.values()) this.#stored.subscribe(subscriber);
    return this.#stored;
  }

  get #epoch(): string {
    return this.#stored?.epoch ?? FIRST_EPOCH;
  }

  get #segments(): SegmentRow[] {
    return this.#stored?.segments ?? [];
  }

  get #log(): LogHead {
    return this.#stored?.log ?? { id: "", start: 0, end: 0 };
  }

  /** Reads the newest of these segments, as many as would together fit one row. */
  #readSmall(segments: SegmentRow[]): Map<number, ArrayBuffer> {
    const small = new Map<number, ArrayBuffer>();
    let room = ROW_BYTES;
    for (const { id, length } of segments.toReversed()) {
      room -= length * SYMBOL_BYTES;
      if (room < 0) break;
      small.set(id, this.#table.piece(id, 0)!);
    }
    return small;
  }

  #change(): Change {
    const { epoch, subscribers } = this.#table;
    return { epoch, subscribers, at: Date.now() };
  }

  #nextMerge(): SegmentRow[] | undefined {
    const segments = this.#segments;
    const run = nextMerge(
      segments.map((segment) => segment.length),
      this.#maxSize,
    );
    return run && segments.slice(...run);
  }

  async #merge(parts: SegmentRow[]): Promise<void> {
    const table = this.#table;
    const { epoch } = table;
    // Segments go oldest first, so if the first part is left, all are.
    const isCurrent = (): boolean =>
      table.epoch === epoch && table.segments.some(({ id }) => id === parts[0]!.id);
    const length = 1 + sum(parts.map((part) => part.length - 1));
    let merged: Segment | undefined;
    try {
      merged = await runSort((heap) => Segment.build(heap, table.textOf(parts), length), length);
      if (isCurrent()) table.add(merged, sum(parts.map((part) => part.documents)), parts);
    } catch (error) {
      if (isCurrent()) throw error;
    } finally {
      merged?.free();
    }
  }

  #dropOverflow(): void {
    this.#table.dropOldest(overflow(this.#segments.map(countTokens), this.#cap));
  }
}

function countTokens({ length, documents }: SegmentRow): number {
  return length - documents - 1;
}
