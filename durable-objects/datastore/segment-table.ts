/** A datastore's rows. Every change is one transaction, so a crash leaves all of it or none. */
import { measureLog, readLog } from "../../core/datastore/log.ts";
import { concat } from "../../core/protocol/codec.ts";
import type { LogHead } from "../../core/protocol/replica-frames.ts";
import { sum } from "../../core/util/statistics.ts";
import { WEIGHTS_VERSION } from "../../wasm/drafter.ts";
import { ENTRY_BYTES, SEGMENT_VERSION, type Segment } from "../../wasm/segment.ts";
import { migrate, ROW_BYTES, splitIntoRows, storedVersion } from "../common/schema.ts";

const SCHEMA = [
  `CREATE TABLE store (epoch TEXT NOT NULL, weights BLOB, weights_version INTEGER);
   INSERT INTO store (epoch) VALUES (hex(randomblob(16)));
   CREATE TABLE segments (
     id INTEGER PRIMARY KEY AUTOINCREMENT, place INTEGER,
     version INTEGER NOT NULL, length INTEGER NOT NULL, documents INTEGER NOT NULL);
   CREATE TABLE pieces (
     segment INTEGER NOT NULL, number INTEGER NOT NULL, bytes BLOB NOT NULL,
     PRIMARY KEY (segment, number));
   CREATE TABLE subscribers (dispatcher TEXT PRIMARY KEY, tenant TEXT NOT NULL) WITHOUT ROWID;`,
  `ALTER TABLE store ADD COLUMN log_id TEXT NOT NULL DEFAULT '';
   ALTER TABLE store ADD COLUMN log_start INTEGER NOT NULL DEFAULT 0;
   UPDATE store SET log_id = hex(randomblob(16));`,
];

export type SegmentRow = {
  id: number;
  /** The id of its oldest part, which orders it by age. */
  place: number;
  length: number;
  documents: number;
};

export type Subscriber = { dispatcher: string; tenant: string };

/** The epoch of a store that has never been erased, before its first write and after. */
export const FIRST_EPOCH = "0";

export class SegmentTable {
  readonly #storage: DurableObjectStorage;
  readonly #sql: SqlStorage;
  /** A large store has over a hundred rows, and nearly every call needs them. */
  #segments: SegmentRow[] | undefined;

  /** Returns nothing, and stores nothing, for a store that has never been written to. */
  static find(storage: DurableObjectStorage): SegmentTable | undefined {
    return storedVersion(storage) > 0 ? new SegmentTable(storage) : undefined;
  }

  static create(storage: DurableObjectStorage): SegmentTable {
    const table = new SegmentTable(storage);
    storage.sql.exec("UPDATE store SET epoch = ?", FIRST_EPOCH);
    return table;
  }

  private constructor(storage: DurableObjectStorage) {
    this.#storage = storage;
    this.#sql = storage.sql;
    migrate(storage, SCHEMA);
  }

  /** Changes when the store is erased. Segment ids mean something only within one epoch. */
  get epoch(): string {
    return this.#sql.exec<{ epoch: string }>("SELECT epoch FROM store").one().epoch;
  }

  /** Oldest first. */
  get segments(): SegmentRow[] {
    const query =
      "SELECT id, ifnull(place, id) AS place, length, documents FROM segments ORDER BY 2";
    this.#segments ??= this.#sql.exec<SegmentRow>(query).toArray();
    return this.#segments;
  }

  /** The segments' text in order, which merging does not change. Replicas on backends follow it. */
  get log(): LogHead {
    const query = "SELECT log_id AS id, log_start AS start FROM store";
    const { id, start } = this.#sql.exec<{ id: string; start: number }>(query).one();
    return { id, start, end: start + sum(this.segments.map(measureLog)) };
  }

  get weights(): ArrayBuffer | undefined {
    const query = "SELECT weights FROM store WHERE weights_version = ?";
    return this.#sql.exec<{ weights: ArrayBuffer }>(query, WEIGHTS_VERSION).toArray()[0]?.weights;
  }

  set weights(weights: ArrayBuffer) {
    this.#sql.exec("UPDATE store SET weights = ?, weights_version = ?", weights, WEIGHTS_VERSION);
  }

  get subscribers(): Subscriber[] {
    return this.#sql.exec<Subscriber>("SELECT * FROM subscribers").toArray();
  }

  subscribe({ dispatcher, tenant }: Subscriber): void {
    this.#sql.exec("INSERT OR IGNORE INTO subscribers VALUES (?, ?)", dispatcher, tenant);
  }

  unsubscribe(dispatcher: string): void {
    this.#sql.exec("DELETE FROM subscribers WHERE dispatcher = ?", dispatcher);
  }

  piece(segment: number, number: number): ArrayBuffer | undefined {
    const query = "SELECT bytes FROM pieces WHERE segment = ? AND number = ?";
    return this.#sql.exec<{ bytes: ArrayBuffer }>(query, segment, number).toArray()[0]?.bytes;
  }

  /** Returns nothing unless the log holds the whole range. */
  readLog(from: number, to: number): Uint8Array | undefined {
    return readLog(this.segments, this.log.end, from, to, ({ id }, start, end) => {
      const query =
        "SELECT substr(bytes, ?, ?) AS bytes FROM pieces WHERE segment = ? AND number = ?";
      const slices: Uint8Array[] = [];
      for (let at = start; at < end; at += slices.at(-1)!.length) {
        const values = [1 + (at % ROW_BYTES), end - at, id, Math.floor(at / ROW_BYTES)];
        const { bytes } = this.#sql.exec<{ bytes: ArrayBuffer }>(query, ...values).one();
        slices.push(new Uint8Array(bytes));
      }
      return concat(slices);
    });
  }

  /** The text of neighbours as one, in which they share their separators. Ends early if one goes. */
  *textOf(parts: readonly SegmentRow[]): Generator<Uint8Array> {
    for (const [i, { id, length }] of parts.entries()) {
      for (let at = 0; at < length * ENTRY_BYTES; at += ROW_BYTES) {
        const piece = this.piece(id, at / ROW_BYTES);
        if (!piece) return;
        const start = i > 0 && at === 0 ? ENTRY_BYTES : 0;
        yield new Uint8Array(piece).subarray(start, length * ENTRY_BYTES - at);
      }
    }
  }

  /** Adds a segment as the newest, or else in the place of the `parts` that it was merged from. */
  add(segment: Segment, documents: number, parts: readonly SegmentRow[] = []): void {
    this.#storage.transactionSync(() => {
      const { id } = this.#sql
        .exec<{ id: number }>(
          "INSERT INTO segments (place, version, length, documents) VALUES (?, ?, ?, ?) RETURNING id",
          ...[parts[0]?.place ?? null, SEGMENT_VERSION, segment.length, documents],
        )
        .one();
      for (const [number, bytes] of splitIntoRows(segment.bytes)) {
        this.#sql.exec("INSERT INTO pieces VALUES (?, ?, ?)", id, number, bytes);
      }
      this.#remove(parts);
    });
  }

  dropOldest(count: number): void {
    const dropped = this.segments.slice(0, count);
    if (dropped.length === 0) return;
    this.#storage.transactionSync(() => {
      this.#sql.exec("UPDATE store SET log_start = log_start + ?", sum(dropped.map(measureLog)));
      this.#remove(dropped);
    });
  }

  #remove(segments: readonly SegmentRow[]): void {
    this.#segments = undefined;
    for (const { id } of segments) {
      this.#sql.exec("DELETE FROM segments WHERE id = ?", id);
      this.#sql.exec("DELETE FROM pieces WHERE segment = ?", id);
    }
  }

  /** Starts the database afresh, since deleted rows would linger in its free pages. */
  async erase(): Promise<void> {
    const { subscribers } = this;
    await this.#storage.deleteAll();
    this.#segments = undefined;
    migrate(this.#storage, SCHEMA);
    for (const subscriber of subscribers) this.subscribe(subscriber);
  }
}
