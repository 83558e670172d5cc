/** One tenant's text for one model, as suffix-array segments. Dispatchers draft from copies. */
import { DurableObject } from "cloudflare:workers";
import { readSettings } from "../../core/config/settings.ts";
import {
  groupDocuments,
  maxSegmentSize,
  nextMerge,
  overflow,
} from "../../core/datastore/segment-policy.ts";
import { sum } from "../../core/util/statistics.ts";
import { buildSegment, Segment, SYMBOL_BYTES } from "../../wasm/segment.ts";
import type { Env } from "../common/env.ts";
import { runSort } from "../common/isolate-heap.ts";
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
  segments: SegmentRow[];
  weights: ArrayBuffer | undefined;
}

/** Finished answers, with the weights that they taught the drafter. */
export interface DatastoreUpdate {
  /** Answers that began before an erasure are not kept. */
  epoch: string | undefined;
  documents: Uint32Array[];
  weights: ArrayBuffer | undefined;
}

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
      tokens: sum(segments.map(tokensOf)),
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
    await this.ctx.blockConcurrencyWhile(() => this.#table.erase());
    const change = this.#change();
    return callerNotifies ? change : (await notifyDispatchers(this.env, change)).isConfirmed;
  }

  /** What the store holds now. The subscriber is named in later changes. */
  manifest(subscriber: Subscriber): Manifest {
    this.#seen.set(subscriber.dispatcher, { ...subscriber, at: Date.now() });
    this.#stored?.subscribe(subscriber);
    return { epoch: this.#epoch, segments: this.#segments, weights: this.#stored?.weights };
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
    const { segments } = this.#table;
    this.#table.remove(segments.slice(0, overflow(segments.map(tokensOf), this.#cap)));
  }
}

function tokensOf({ length, documents }: SegmentRow): number {
  return length - documents - 1;
}
