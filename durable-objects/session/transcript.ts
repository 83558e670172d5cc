/** A session's rows: its turns, and the events of the latest few. */
import type { Job, OutcomeEvent } from "../../core/edge/answer.ts";
import type { Message } from "../../core/generation.ts";
import { concat, encodeFrame, FrameDecoder } from "../../core/link/codec.ts";
import { migrate, rowsOf } from "../schema.ts";

const SCHEMA = [
  `CREATE TABLE session (
     created_at INTEGER NOT NULL, expires_at INTEGER NOT NULL, ttl_ms INTEGER NOT NULL);
   CREATE TABLE turns (
     number INTEGER PRIMARY KEY, state TEXT NOT NULL, key TEXT, digest TEXT NOT NULL,
     request TEXT NOT NULL, answer TEXT);
   CREATE TABLE events (id INTEGER PRIMARY KEY, turn INTEGER NOT NULL, bytes BLOB NOT NULL);`,
];

/** How many turns can still be resumed or retried. Older ones keep only their text. */
export const REPLAYABLE_TURNS = 8;

export interface TurnRequest {
  /** Its input is the new part alone: text or messages. */
  job: Job;
  /** How the worker words the reply. A resumed stream must be worded the same. */
  reply: string;
}

export type Turn = {
  number: number;
  state: "running" | "completed" | "failed";
  digest: string;
  /** A `TurnRequest`, as JSON. */
  request: string;
  answer: string | null;
};

export type Lifetime = { createdAt: number; expiresAt: number; ttlMs: number };

export class Transcript {
  readonly #sql: SqlStorage;

  constructor(storage: DurableObjectStorage) {
    this.#sql = storage.sql;
    migrate(storage, SCHEMA);
  }

  get lifetime(): Lifetime {
    const query = "SELECT created_at createdAt, expires_at expiresAt, ttl_ms ttlMs FROM session";
    return this.#sql.exec<Lifetime>(query).one();
  }

  set lifetime({ createdAt, expiresAt, ttlMs }: Lifetime) {
    const query =
      "REPLACE INTO session (rowid, created_at, expires_at, ttl_ms) VALUES (1, ?, ?, ?)";
    this.#sql.exec(query, createdAt, expiresAt, ttlMs);
  }

  get latest(): Turn | undefined {
    return this.#turns("ORDER BY number DESC LIMIT 1")[0];
  }

  /** A failed turn is no part of the conversation. */
  get messages(): Message[] {
    return this.#turns("WHERE state = 'completed' ORDER BY number").flatMap((turn): Message[] => [
      ...messagesOf(turn),
      { role: "assistant", content: turn.answer! },
    ]);
  }

  turn(number: number): Turn | undefined {
    return this.#turns("WHERE number = ?", number)[0];
  }

  /** A failed turn gives up its key, so that a retry runs afresh. */
  turnWithKey(key: string): Turn | undefined {
    return this.#turns("WHERE key = ? AND state != 'failed'", key)[0];
  }

  begin(request: TurnRequest, key: string | undefined, digest: string): Turn {
    const insert = "INSERT INTO turns (state, key, digest, request) VALUES ('running', ?, ?, ?)";
    this.#sql.exec(insert, key ?? null, digest, JSON.stringify(request));
    const turn = this.latest!;
    const old = turn.number - REPLAYABLE_TURNS;
    this.#sql.exec("DELETE FROM events WHERE turn <= ?", old);
    this.#sql.exec("DELETE FROM turns WHERE number = ? AND state = 'failed'", old);
    return turn;
  }

  /** Nothing is awaited here, so a turn's last events and its state are one transaction. */
  append(turn: number, events: readonly OutcomeEvent[]): void {
    for (const [, bytes] of rowsOf(concat(events.map(encodeFrame)))) {
      this.#sql.exec("INSERT INTO events (turn, bytes) VALUES (?, ?)", turn, bytes);
    }
    const last = events.at(-1)!;
    if (last.type === "error") {
      this.#sql.exec("UPDATE turns SET state = 'failed' WHERE number = ?", turn);
    } else if (last.type === "commit" && last.finish) {
      const texts = [...this.reader(turn)()].map((event) => ("text" in event ? event.text : ""));
      const update = "UPDATE turns SET state = 'completed', answer = ? WHERE number = ?";
      this.#sql.exec(update, texts.join(""), turn);
    }
  }

  /** Each call of the result gives the turn's events that no earlier call gave. */
  reader(turn: number): () => Generator<OutcomeEvent> {
    const sql = this.#sql;
    const query = "SELECT id, bytes FROM events WHERE id > ? AND turn = ? ORDER BY id LIMIT 1";
    const decoder = new FrameDecoder<OutcomeEvent>();
    let after = 0;
    return function* () {
      for (;;) {
        const [row] = sql.exec<{ id: number; bytes: ArrayBuffer }>(query, after, turn).toArray();
        if (!row) return;
        after = row.id;
        yield* decoder.push(new Uint8Array(row.bytes));
      }
    };
  }

  #turns(clause: string, ...values: SqlStorageValue[]): Turn[] {
    return this.#sql.exec<Turn>(`SELECT * FROM turns ${clause}`, ...values).toArray();
  }
}

export function requestOf(turn: Turn): TurnRequest {
  return JSON.parse(turn.request);
}

/** A plain prompt is kept as a user's message. */
export function messagesOf(turn: Turn): Message[] {
  const { input } = requestOf(turn).job.generation;
  return "messages" in input
    ? input.messages
    : [{ role: "user", content: "text" in input ? input.text : "" }];
}
