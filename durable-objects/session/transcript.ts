/** A session's rows: the messages of every turn, and the events of the latest few. */
import type { Job, OutcomeEvent } from "../../core/dispatch/answer.ts";
import { collectMessage } from "../../core/protocol/assistant-message.ts";
import { listDeltas } from "../../core/protocol/chat.ts";
import { concat, encodeFrame, FrameDecoder } from "../../core/protocol/codec.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Input, Message } from "../../core/protocol/generation.ts";
import { migrate, splitIntoRows } from "../common/schema.ts";

const SCHEMA = [
  `CREATE TABLE session (
     created_at INTEGER NOT NULL, expires_at INTEGER NOT NULL, ttl_ms INTEGER NOT NULL);
   CREATE TABLE turns (
     number INTEGER PRIMARY KEY, state TEXT NOT NULL, key TEXT, digest TEXT NOT NULL,
     request TEXT NOT NULL, answer TEXT);
   CREATE TABLE events (id INTEGER PRIMARY KEY, turn INTEGER NOT NULL, bytes BLOB NOT NULL);`,
  // The small columns come first, so that SQLite reaches them without reading the large ones.
  `ALTER TABLE turns RENAME TO turns_v1;
   CREATE TABLE turns (
     number INTEGER PRIMARY KEY, state TEXT NOT NULL, key TEXT, digest TEXT NOT NULL,
     reply TEXT, input TEXT, answer TEXT, job TEXT);
   INSERT INTO turns SELECT number, state, key, digest,
     CASE WHEN number > (SELECT max(number) FROM turns_v1) - 8 THEN request ->> '$.reply' END,
     CASE WHEN state != 'failed' THEN request -> '$.job.generation.input' END,
     answer,
     CASE WHEN state = 'running' THEN json_remove(request -> '$.job', '$.generation.input') END
     FROM turns_v1;
   DROP TABLE turns_v1;`,
  `ALTER TABLE turns ADD COLUMN reasoning TEXT;
   ALTER TABLE turns ADD COLUMN calls TEXT;`,
];

/** How many turns can still be resumed or retried. Older ones keep only their messages. */
export const REPLAYABLE_TURNS = 8;
/** Every turn sends the whole conversation to a backend, so it is bounded as a request's body is. */
export const MAX_SESSION_BYTES = 4 * 2 ** 20;
export const MAX_SESSION_TURNS = 10_000;
/** A turn's request is one row, and Cloudflare's 2 MB for a row must leave room for the answer. */
const MAX_REQUEST_BYTES = 1.5 * 2 ** 20;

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
  /** Null once the turn can no longer be replayed. */
  reply: string | null;
};

type CompletedRow = {
  input: string;
  answer: string;
  reasoning: string | null;
  calls: string | null;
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
    const query = `SELECT input, answer, reasoning, calls FROM turns
                   WHERE state = 'completed' ORDER BY number`;
    const messages: Message[] = [];
    for (const { input, answer, reasoning, calls } of this.#sql.exec<CompletedRow>(query)) {
      const message: Message = { role: "assistant", content: answer };
      if (reasoning) message.reasoning = reasoning;
      if (calls) message.toolCalls = JSON.parse(calls);
      messages.push(...toMessages(JSON.parse(input)), message);
    }
    return messages;
  }

  /** The job of a running turn, with the conversation before it as part of its input. */
  readJob(turn: number): Job {
    const query = "SELECT input, job FROM turns WHERE number = ?";
    const row = this.#sql.exec<{ input: string; job: string }>(query, turn).one();
    const job: Job = JSON.parse(row.job);
    const added: Input = JSON.parse(row.input);
    const messages = [...this.messages, ...toMessages(added)];
    job.generation.input =
      "messages" in added ? { messages } : { text: messages.map((one) => one.content).join("") };
    return job;
  }

  turn(number: number): Turn | undefined {
    return this.#turns("WHERE number = ?", number)[0];
  }

  /** A failed turn gives up its key, so that a retry runs afresh. */
  turnWithKey(key: string): Turn | undefined {
    return this.#turns("WHERE key = ? AND state != 'failed'", key)[0];
  }

  begin({ job, reply }: TurnRequest, key: string | undefined, digest: string): Turn {
    const input = JSON.stringify(job.generation.input);
    const inputBytes = countBytes(input);
    this.#checkRoom(inputBytes);
    const rest = JSON.stringify({ ...job, generation: { ...job.generation, input: undefined } });
    if (inputBytes + countBytes(rest) + countBytes(reply) > MAX_REQUEST_BYTES) {
      const message = `The request is over ${MAX_REQUEST_BYTES} bytes as stored. Send it with no session, and with store set to false.`;
      throw new OutriderError("request_too_large", message);
    }
    const insert = `INSERT INTO turns (state, key, digest, reply, input, job)
                    VALUES ('running', ?, ?, ?, ?, ?)`;
    this.#sql.exec(insert, key ?? null, digest, reply, input, rest);
    const turn = this.latest!;
    const old = turn.number - REPLAYABLE_TURNS;
    this.#sql.exec("DELETE FROM events WHERE turn <= ?", old);
    this.#sql.exec("DELETE FROM turns WHERE number = ? AND state = 'failed'", old);
    this.#sql.exec("UPDATE turns SET reply = NULL WHERE number = ?", old);
    return turn;
  }

  /** Nothing is awaited here, so a turn's last events and its state are one transaction. */
  append(turn: number, events: readonly OutcomeEvent[]): void {
    for (const [, bytes] of splitIntoRows(concat(events.map(encodeFrame)))) {
      this.#sql.exec("INSERT INTO events (turn, bytes) VALUES (?, ?)", turn, bytes);
    }
    const last = events.at(-1)!;
    if (last.type === "error") {
      const update = "UPDATE turns SET state = 'failed', input = NULL, job = NULL WHERE number = ?";
      this.#sql.exec(update, turn);
    } else if (last.type === "commit" && last.finish) {
      this.#complete(turn);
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

  /** Replaces a turn's job with its answer. */
  #complete(turn: number): void {
    const query = "SELECT job ->> '$.requestId' requestId FROM turns WHERE number = ?";
    const { requestId } = this.#sql.exec<{ requestId: string }>(query, turn).one();
    const events = this.reader(turn)();
    const deltas = events.flatMap((event) => (event.type === "commit" ? listDeltas(event) : []));
    const { content, reasoning = null, toolCalls } = collectMessage(requestId, deltas);
    const update = `UPDATE turns SET state = 'completed', answer = ?, reasoning = ?, calls = ?, job = NULL
                    WHERE number = ?`;
    this.#sql.exec(update, content, reasoning, toolCalls ? JSON.stringify(toolCalls) : null, turn);
  }

  #checkRoom(addedBytes: number): void {
    const query = `SELECT count(*) turns, total(octet_length(input) + octet_length(answer))
                     + total(octet_length(reasoning)) + total(octet_length(calls)) bytes
                   FROM turns WHERE state = 'completed'`;
    const { turns, bytes } = this.#sql.exec<{ turns: number; bytes: number }>(query).one();
    if (turns < MAX_SESSION_TURNS && bytes + addedBytes <= MAX_SESSION_BYTES) return;
    const message =
      `The session is full: it holds ${MAX_SESSION_BYTES} bytes of messages and ` +
      `${MAX_SESSION_TURNS} turns at most. Start another.`;
    throw new OutriderError("context_length_exceeded", message, "session");
  }

  #turns(clause: string, ...values: SqlStorageValue[]): Turn[] {
    const query = `SELECT number, state, digest, reply FROM turns ${clause}`;
    return this.#sql.exec<Turn>(query, ...values).toArray();
  }
}

function countBytes(text: string): number {
  return new TextEncoder().encode(text).length;
}

/** A plain prompt is kept as a user's message. */
function toMessages(input: Input): Message[] {
  return "messages" in input
    ? input.messages
    : [{ role: "user", content: "text" in input ? input.text : "" }];
}
