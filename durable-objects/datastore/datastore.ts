/** One tenant's text for one model, as suffix-array segments. Dispatchers draft from copies. */
import { DurableObject } from "cloudflare:workers";
import { sum } from "../../core/average.ts";
import { messageOf } from "../../core/errors.ts";
import { groupDocuments, maxSegmentSize, nextMerge, overflow } from "../../core/segment-policy.ts";
import { settingsOf } from "../../core/settings.ts";
import { buildSegment, Segment, SYMBOL_BYTES } from "../../wasm/segment.ts";
import { type Env, log } from "../env.ts";
import { heap, runSort } from "../isolate-heap.ts";
import { type SegmentRow, SegmentTable, type Subscriber } from "./segment-table.ts";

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
export interface Lesson {
  /** Answers that began before an erasure are not kept. */
  epoch: string | undefined;
  documents: Uint32Array[];
  weights: ArrayBuffer | undefined;
}

export class Datastore extends DurableObject<Env> {
  readonly #table = new SegmentTable(this.ctx.storage);
  readonly #cap = settingsOf(this.env).OUTRIDER_DATASTORE_TOKENS;
  readonly #maxSize = maxSegmentSize(this.#cap);
  #subscriptions = 0;

  /** The runtime holds the reply until the rows are on disk. */
  async append(documents: Uint32Array[]): Promise<void> {
    const { epoch } = this.#table;
    for (const group of groupDocuments(documents, this.#maxSize)) {
      const segment = await runSort(buildSegment(heap, group), sum(group.map((d) => d.length)));
      try {
        if (this.#table.epoch !== epoch) return;
        this.#table.add(segment, group.length);
      } finally {
        segment.free();
      }
      this.#dropOverflow();
    }
    if (this.#nextMerge()) await this.ctx.storage.setAlarm(Date.now());
    void this.#announce();
  }

  async learn({ epoch, documents, weights }: Lesson): Promise<void> {
    if (epoch !== undefined && epoch !== this.#table.epoch) return;
    if (weights) this.#table.weights = weights;
    await this.append(documents);
  }

  stats(): DatastoreStats {
    const { segments } = this.#table;
    return {
      tokens: sum(segments.map(tokensOf)),
      documents: sum(segments.map((segment) => segment.documents)),
      segments: segments.length,
      bytes: SYMBOL_BYTES * sum(segments.map((segment) => segment.length)),
      maxTokens: this.#cap,
    };
  }

  /** Resolves to whether every Dispatcher has confirmed that its copy is gone. */
  async erase(): Promise<boolean> {
    await this.ctx.blockConcurrencyWhile(() => this.#table.erase());
    return this.#announce();
  }

  /** What the store holds now. The subscriber is told of later changes. */
  manifest(subscriber: Subscriber): Manifest {
    const { epoch, segments, weights } = this.#table;
    this.#table.subscribe(subscriber);
    this.#subscriptions++;
    return { epoch, segments, weights };
  }

  /** Undefined if the segment has since been merged, dropped or erased. */
  piece(epoch: string, segment: number, number: number): ArrayBuffer | undefined {
    return epoch === this.#table.epoch ? this.#table.piece(segment, number) : undefined;
  }

  /** Merges. If this is cut short the parts are still there, and the runtime calls it again. */
  override async alarm(): Promise<void> {
    for (let parts = this.#nextMerge(); parts; parts = this.#nextMerge()) {
      if (await this.#merge(parts)) void this.#announce();
    }
  }

  #nextMerge(): SegmentRow[] | undefined {
    const { segments } = this.#table;
    const run = nextMerge(
      segments.map((segment) => segment.length),
      this.#maxSize,
    );
    return run && segments.slice(...run);
  }

  async #merge(parts: SegmentRow[]): Promise<boolean> {
    const table = this.#table;
    const { epoch } = table;
    // Segments go oldest first, so if the first part is left, all are.
    const isCurrent = (): boolean =>
      table.epoch === epoch && table.segments.some(({ id }) => id === parts[0]!.id);
    const length = 1 + sum(parts.map((part) => part.length - 1));
    let merged: Segment | undefined;
    try {
      merged = await runSort(Segment.build(heap, table.textOf(parts), length), length);
      if (!isCurrent()) return false;
      table.add(merged, sum(parts.map((part) => part.documents)), parts);
      return true;
    } catch (error) {
      if (isCurrent()) throw error;
      return false;
    } finally {
      merged?.free();
    }
  }

  #dropOverflow(): void {
    const { segments } = this.#table;
    this.#table.remove(segments.slice(0, overflow(segments.map(tokensOf), this.#cap)));
  }

  async #announce(): Promise<boolean> {
    const { DISPATCHER } = this.env;
    const { epoch, subscribers } = this.#table;
    const tell = async ({ dispatcher, tenant }: Subscriber): Promise<boolean> => {
      const subscriptions = this.#subscriptions;
      try {
        const stub = DISPATCHER.get(DISPATCHER.idFromString(dispatcher));
        const hasCopy = await stub.storeChanged(tenant, epoch);
        // It may have subscribed afresh while its answer was on the way.
        if (!hasCopy && subscriptions === this.#subscriptions) this.#table.unsubscribe(dispatcher);
        return true;
      } catch (error) {
        log("warn", "dispatcher_unreachable", { problem: messageOf(error) });
        return false;
      }
    };
    return (await Promise.all(subscribers.map(tell))).every(Boolean);
  }
}

function tokensOf({ length, documents }: SegmentRow): number {
  return length - documents - 1;
}
