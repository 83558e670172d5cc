/** A datastore's rows. Every change is one transaction, so a crash leaves all of it or none. */
import { WEIGHTS_VERSION } from "../../wasm/drafter.ts";
import { ENTRY_BYTES, SEGMENT_VERSION, type Segment } from "../../wasm/segment.ts";
import { migrate, ROW_BYTES, rowsOf, storedVersion } from "../common/schema.ts";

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
    return this.#sql.exec<SegmentRow>(query).toArray();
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
      for (const [number, bytes] of rowsOf(segment.bytes)) {
        this.#sql.exec("INSERT INTO pieces VALUES (?, ?, ?)", id, number, bytes);
      }
      this.remove(parts);
    });
  }

  remove(segments: readonly SegmentRow[]): void {
    for (const { id } of segments) {
      this.#sql.exec("DELETE FROM segments WHERE id = ?", id);
      this.#sql.exec("DELETE FROM pieces WHERE segment = ?", id);
    }
  }

  /** Starts the database afresh, since deleted rows would linger in its free pages. */
  async erase(): Promise<void> {
    const { subscribers } = this;
    await this.#storage.deleteAll();
    migrate(this.#storage, SCHEMA);
    for (const subscriber of subscribers) this.subscribe(subscriber);
  }
}
