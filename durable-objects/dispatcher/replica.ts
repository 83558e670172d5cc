/**
 * A Dispatcher's replica of the newest part of one datastore. Drafts use what has arrived, and never
 * wait for more.
 */

import { readLog } from "../../core/datastore/log.ts";
import type { CachedReplica } from "../../core/datastore/replica-cache.ts";
import { UpdateQueue } from "../../core/datastore/update-queue.ts";
import type { Drafting, DraftSubject } from "../../core/protocol/draft.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import type { LogHead, LogText } from "../../core/protocol/replica-frames.ts";
import { systemClock } from "../../core/util/clock.ts";
import { sum } from "../../core/util/statistics.ts";
import { Drafter, MAX_SEGMENTS, type NgramDrafting, WEIGHTS_VERSION } from "../../wasm/drafter.ts";
import { HeapFullError } from "../../wasm/heap.ts";
import { Segment, SYMBOL_BYTES } from "../../wasm/segment.ts";
import { log } from "../common/env.ts";
import { heap, replicaCache } from "../common/isolate-heap.ts";
import { ROW_BYTES } from "../common/schema.ts";
import type { Datastore, Manifest } from "../datastore/datastore.ts";
import type { SegmentRow, Subscriber } from "../datastore/segment-table.ts";

export interface ReplicaDrafting extends Drafting {
  /** The datastore's epoch when it was opened, if that was known. */
  epoch: string | undefined;
  isUnloaded(): boolean;
  learntWeights(): Uint8Array | undefined;
}

/** After a failed call the Datastore is left alone for about this long, and then twice as long. */
const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 30_000;
/** How often one refresh starts again because a merge has replaced a segment that it was loading. */
const MAX_RESTARTS = 3;
/** How far over its allowance a copy may go while merged segments replace their parts. */
const OVERLAP_BYTES = 2 ** 21;

export class Replica implements CachedReplica {
  usedAt = Date.now();
  isUnloaded = false;
  /** Settles when the latest refresh has ended, well or not. */
  refreshed: Promise<void> = Promise.resolve();
  /** The datastore's log, as of the latest manifest. An erasure clears it. */
  head: (LogHead & { epoch: string }) | undefined;
  readonly #store: () => DurableObjectStub<Datastore>;
  readonly #subscriber: Subscriber;
  readonly #onRefreshed: () => void;
  readonly #updates = new UpdateQueue(systemClock, (update) =>
    this.#store()
      .learn(update)
      .then(() => this.#refresh(), this.#warn("learning_failed")),
  );
  readonly #drafter = new Drafter(heap);
  /** By id. Some may still be filling, and are not yet among the drafter's. */
  readonly #segments = new Map<number, Segment>();
  readonly #open = new Set<NgramDrafting>();
  /** The segments that end the log and are all here, with the position at which they end. */
  #newest: { segments: Segment[]; end: number } | undefined;
  #epoch: string | undefined;
  #checkedAt = 0;
  #failures = 0;
  #retryAt = 0;
  #isRefreshQueued = false;

  constructor(
    store: () => DurableObjectStub<Datastore>,
    subscriber: Subscriber,
    onRefreshed: () => void,
  ) {
    this.#store = store;
    this.#subscriber = subscriber;
    this.#onRefreshed = onRefreshed;
    replicaCache.add(this);
  }

  get #bytes(): number {
    return SYMBOL_BYTES * sum([...this.#segments.values()].map((segment) => segment.length));
  }

  /** Undefined until the Datastore has been asked. */
  get epoch(): string | undefined {
    return this.#epoch;
  }

  get isBusy(): boolean {
    return this.#open.size > 0;
  }

  /** The Datastore calls nobody, so this is how a copy learns of other Dispatchers' answers. */
  touch(maxAgeMs: number): void {
    this.usedAt = Date.now();
    const isDue = this.usedAt - this.#checkedAt > Math.max(maxAgeMs, this.#updates.pace.intervalMs);
    if (isDue && this.usedAt >= this.#retryAt) this.#refresh();
  }

  open(subject: DraftSubject): ReplicaDrafting {
    const drafting = this.#drafter.open(subject);
    this.#open.add(drafting);
    return {
      epoch: this.#epoch,
      commit: (...args) => drafting.commit(...args),
      draft: (maxNodes, minChance) => drafting.draft(maxNodes, minChance),
      isUnloaded: () => this.isUnloaded,
      learntWeights: () => (this.isUnloaded ? undefined : drafting.learntWeights()),
      close: () => {
        this.#open.delete(drafting);
        drafting.close();
      },
    };
  }

  /** An answer is left out if the datastore has been erased since `startEpoch`. */
  learn(
    output: readonly number[],
    startEpoch: string | undefined,
    drafting: ReplicaDrafting | undefined,
  ): void {
    const epoch = startEpoch ?? drafting?.epoch ?? this.#epoch;
    // While its first manifest is on the way, a copy leaves the epoch for the Datastore to check.
    if (epoch !== (this.#epoch ?? epoch)) return;
    // Weights that did not start from the stored ones must not replace them.
    const weights = drafting?.epoch === undefined ? undefined : drafting.learntWeights();
    if (weights) this.#drafter.weights = weights;
    this.#updates.add(epoch, output, weights);
  }

  /** Reads text for a backend's replica: from memory if it is here, and else from the Datastore. */
  async readLog(id: string, from: number, to: number): Promise<LogText | undefined> {
    const { head } = this;
    if (id !== head?.id) return undefined;
    this.usedAt = Date.now();
    const { segments = [], end = 0 } = this.#newest ?? {};
    const text =
      readLog(segments, end, from, to, (segment, ...range) => segment.bytes.slice(...range)) ??
      (await this.#store().readLog(id, from, to).catch(this.#warn("datastore_load_failed")));
    const bytes = to >= head.end ? this.#drafter.weights : undefined;
    return text ? { text, weights: bytes && { version: WEIGHTS_VERSION, bytes } } : undefined;
  }

  changed(epoch: string): void {
    this.#enter(epoch);
    this.#refresh();
  }

  /** Only the `ReplicaCache` calls this. */
  unload(): void {
    for (const drafting of this.#open) drafting.close();
    this.#keepOnly([]);
    this.#drafter.free();
    this.isUnloaded = true;
  }

  #refresh(): void {
    if (this.#isRefreshQueued || this.isUnloaded) return;
    this.#isRefreshQueued = true;
    this.#checkedAt = Date.now();
    this.refreshed = this.refreshed.then(async () => {
      this.#isRefreshQueued = false;
      await this.#fetchChanges().catch(this.#warn("datastore_load_failed"));
    });
  }

  /** Newest first, as far as memory allows. The old segments serve until the new are all here. */
  async #fetchChanges(restarts = 0): Promise<void> {
    const before = this.#epoch;
    const held = [...this.#segments.keys()];
    const manifest: Manifest = await this.#store().manifest(this.#subscriber, held);
    this.#failures = 0;
    if (this.isUnloaded || this.#epoch !== before) return;
    this.#enter(manifest.epoch);
    if (manifest.weights) this.#drafter.weights ??= new Uint8Array(manifest.weights);
    if (manifest.pace) this.#updates.pace = manifest.pace;
    const isFirst = !this.head;
    this.head = manifest.log && { ...manifest.log, epoch: manifest.epoch };
    // Backends need not wait while a whole store loads here. Later heads are announced once their
    // text is here, so that backends read it from this replica and not from the Datastore.
    if (isFirst) this.#onRefreshed();

    const wanted = manifest.segments.slice(-MAX_SEGMENTS);
    const bytes = (): number => SYMBOL_BYTES * sum(wanted.map((row) => row.length));
    const allowance = replicaCache.allow(this, bytes());
    while (bytes() > allowance) wanted.shift();
    for (const row of wanted.toReversed()) {
      if (this.#segments.has(row.id)) continue;
      if (this.#bytes > allowance + OVERLAP_BYTES) this.#keepOnly(wanted);
      const segment = this.#allocate(row, wanted);
      if (!segment) break;
      const isLoaded = await this.#load(row, segment, manifest.inlined?.get(row.id));
      if (this.isUnloaded) return;
      if (!isLoaded) return restarts < MAX_RESTARTS ? this.#fetchChanges(restarts + 1) : undefined;
    }
    this.#keepOnly(wanted);
    const firstHeld = 1 + wanted.findLastIndex(({ id }) => !this.#segments.has(id));
    const segments = wanted.slice(firstHeld).map(({ id }) => this.#segments.get(id)!);
    this.#newest = manifest.log && { segments, end: manifest.log.end };
    this.#onRefreshed();
  }

  /** Segments that are being replaced give way, if they must. Returns nothing if it still cannot fit. */
  #allocate({ length }: SegmentRow, wanted: readonly SegmentRow[]): Segment | undefined {
    for (const isLastTry of [false, true]) {
      if (isLastTry) this.#keepOnly(wanted);
      try {
        return Segment.allocate(heap, length);
      } catch (error) {
        if (!(error instanceof HeapFullError)) throw error;
      }
    }
    return undefined;
  }

  /** False if the segment has been merged, dropped or erased meanwhile. */
  async #load(
    { id, length }: SegmentRow,
    segment: Segment,
    inlined?: ArrayBuffer,
  ): Promise<boolean> {
    const isWanted = (): boolean => this.#segments.get(id) === segment;
    this.#segments.set(id, segment);
    let at = 0;
    try {
      for (; at < length * SYMBOL_BYTES; at += ROW_BYTES) {
        const piece = inlined ?? (await this.#store().piece(this.#epoch!, id, at / ROW_BYTES));
        if (!piece || !isWanted()) return false;
        segment.bytes.set(new Uint8Array(piece), at);
      }
      return true;
    } finally {
      if (at < length * SYMBOL_BYTES && isWanted() && this.#segments.delete(id)) segment.free();
    }
  }

  /** A new epoch means that the store was erased, and with it all that it had taught. */
  #enter(epoch: string): void {
    if (this.#epoch !== undefined && this.#epoch !== epoch) {
      this.#keepOnly([]);
      this.#updates.clear();
      this.#drafter.weights = this.head = undefined;
    }
    this.#epoch = epoch;
  }

  #keepOnly(rows: readonly SegmentRow[]): void {
    const kept = rows.flatMap(({ id }) => this.#segments.get(id) ?? []);
    this.#drafter.useSegments(kept);
    this.#newest = undefined;
    for (const [id, segment] of this.#segments) {
      if (!kept.includes(segment) && this.#segments.delete(id)) segment.free();
    }
  }

  #warn(event: string): (error: unknown) => void {
    return (error) => {
      const backoffMs = Math.min(MAX_RETRY_MS, FIRST_RETRY_MS * 2 ** this.#failures++);
      this.#checkedAt = 0;
      this.#retryAt = Date.now() + (backoffMs * (1 + Math.random())) / 2;
      log("warn", event, { tenant: this.#subscriber.tenant, problem: errorMessage(error) });
    };
  }
}
