/** A Dispatcher's copy of one datastore. Drafts use what has arrived, and never wait for more. */
import { sum } from "../../core/average.ts";
import type { Drafting, DraftSubject } from "../../core/draft.ts";
import type { Shelved } from "../../core/edge/shelf.ts";
import { messageOf } from "../../core/errors.ts";
import { Drafter, MAX_SEGMENTS, type NgramDrafting } from "../../wasm/drafter.ts";
import { Segment, SYMBOL_BYTES } from "../../wasm/segment.ts";
import type { Datastore, Lesson, Manifest } from "../datastore/datastore.ts";
import type { SegmentRow, Subscriber } from "../datastore/segment-table.ts";
import { log } from "../env.ts";
import { heap, shelf } from "../isolate-heap.ts";
import { ROW_BYTES } from "../schema.ts";

export interface MirrorDrafting extends Drafting {
  epoch: string | undefined;
  learntWeights(): Uint8Array;
}

/** The Datastore announces changes. This bounds the harm of a lost announcement. */
const RECHECK_MS = 30_000;
/** How far over its allowance a copy may go while merged segments replace their parts. */
const OVERLAP_BYTES = 2 ** 21;

export class Mirror implements Shelved {
  usedAt = Date.now();
  isUnloaded = false;
  /** Settles when the latest refresh has ended, well or not. */
  refreshed: Promise<void> = Promise.resolve();
  readonly #store: () => DurableObjectStub<Datastore>;
  readonly #subscriber: Subscriber;
  readonly #drafter = new Drafter(heap);
  /** By id. Some may still be filling, and are not yet among the drafter's. */
  readonly #segments = new Map<number, Segment>();
  readonly #open = new Set<NgramDrafting>();
  #epoch: string | undefined;
  #checkedAt = 0;
  #isRefreshQueued = false;
  #lesson: Lesson | undefined;
  #taught: Promise<void> = Promise.resolve();

  constructor(store: () => DurableObjectStub<Datastore>, subscriber: Subscriber) {
    this.#store = store;
    this.#subscriber = subscriber;
    shelf.add(this);
  }

  get #bytes(): number {
    return SYMBOL_BYTES * sum([...this.#segments.values()].map((segment) => segment.length));
  }

  get isBusy(): boolean {
    return this.#open.size > 0;
  }

  touch(): void {
    this.usedAt = Date.now();
    if (this.usedAt - this.#checkedAt > RECHECK_MS) this.#refresh();
  }

  open(subject: DraftSubject): MirrorDrafting {
    const drafting = this.#drafter.open(subject);
    this.#open.add(drafting);
    return {
      epoch: this.#epoch,
      commit: (...args) => drafting.commit(...args),
      draft: (maxNodes, minChance) => drafting.draft(maxNodes, minChance),
      learntWeights: () => drafting.learntWeights(),
      close: () => {
        this.#open.delete(drafting);
        drafting.close();
      },
    };
  }

  /** Answers that finish while one lesson is on its way go together in the next. */
  learn(output: readonly number[], drafting: MirrorDrafting | undefined): void {
    const epoch = drafting?.epoch ?? this.#epoch;
    if (epoch !== this.#epoch) return;
    if (!this.#lesson) this.#taught = this.#taught.then(() => this.#teach());
    this.#lesson ??= { epoch, documents: [], weights: undefined };
    this.#lesson.documents.push(Uint32Array.from(output));
    // Weights that did not start from the stored ones must not replace them.
    if (drafting?.epoch === undefined) return;
    this.#drafter.weights = drafting.learntWeights();
    this.#lesson.weights = this.#drafter.weights.slice().buffer;
  }

  changed(epoch: string): void {
    this.#enter(epoch);
    this.#refresh();
  }

  /** Only the shelf calls this. */
  unload(): void {
    for (const drafting of this.#open) drafting.close();
    this.#keepOnly([]);
    this.#drafter.free();
    this.isUnloaded = true;
  }

  async #teach(): Promise<void> {
    const lesson = this.#lesson;
    this.#lesson = undefined;
    if (lesson) await this.#store().learn(lesson).catch(this.#warn("learning_failed"));
  }

  #refresh(): void {
    if (this.#isRefreshQueued) return;
    this.#isRefreshQueued = true;
    this.#checkedAt = Date.now();
    this.refreshed = this.refreshed.then(async () => {
      this.#isRefreshQueued = false;
      await this.#fetchChanges().catch(this.#warn("datastore_load_failed"));
    });
  }

  /** Newest first, as far as memory allows. The old segments serve until the new are all here. */
  async #fetchChanges(): Promise<void> {
    const before = this.#epoch;
    const manifest: Manifest = await this.#store().manifest(this.#subscriber);
    if (this.isUnloaded || this.#epoch !== before) return;
    this.#enter(manifest.epoch);
    if (manifest.weights) this.#drafter.weights ??= new Uint8Array(manifest.weights);

    const wanted = manifest.segments.slice(-MAX_SEGMENTS);
    const bytes = (): number => SYMBOL_BYTES * sum(wanted.map((row) => row.length));
    const allowance = shelf.allow(this, bytes());
    while (bytes() > allowance) wanted.shift();
    for (const row of wanted.toReversed()) {
      if (this.#bytes > allowance + OVERLAP_BYTES) this.#keepOnly(wanted);
      if (!this.#segments.has(row.id) && !(await this.#load(row))) return;
    }
    this.#keepOnly(wanted);
  }

  /** False if the segment is gone, in which case another announcement is on its way. */
  async #load({ id, length }: SegmentRow): Promise<boolean> {
    const segment = Segment.allocate(heap, length);
    const isWanted = (): boolean => this.#segments.get(id) === segment;
    this.#segments.set(id, segment);
    let at = 0;
    try {
      for (; at < length * SYMBOL_BYTES; at += ROW_BYTES) {
        const piece = await this.#store().piece(this.#epoch!, id, at / ROW_BYTES);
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
      this.#drafter.weights = this.#lesson = undefined;
    }
    this.#epoch = epoch;
  }

  #keepOnly(rows: readonly SegmentRow[]): void {
    const kept = rows.flatMap(({ id }) => this.#segments.get(id) ?? []);
    this.#drafter.useSegments(kept);
    for (const [id, segment] of this.#segments) {
      if (!kept.includes(segment) && this.#segments.delete(id)) segment.free();
    }
  }

  #warn(event: string): (error: unknown) => void {
    return (error) => {
      this.#checkedAt = 0;
      log("warn", event, { tenant: this.#subscriber.tenant, problem: messageOf(error) });
    };
  }
}
