/** The stored keys, as digests, and the socket tickets that have been used. There is one of these. */
import { DurableObject } from "cloudflare:workers";
import { readSettings, type Settings } from "../../core/config/settings.ts";
import type { Env } from "../common/env.ts";
import { migrate } from "../common/schema.ts";

const SCHEMA = [
  `CREATE TABLE store (secret TEXT NOT NULL);
   CREATE TABLE keys (
     number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, tenant TEXT NOT NULL, name TEXT,
     digest TEXT NOT NULL, created_at INTEGER NOT NULL, revoked_at INTEGER);
   CREATE INDEX keys_by_tenant ON keys (tenant);
   CREATE TABLE revocations (revision INTEGER PRIMARY KEY, id TEXT NOT NULL);
   CREATE TABLE used_tickets (
     expires_at INTEGER, id TEXT, PRIMARY KEY (expires_at, id)) WITHOUT ROWID;`,
];
const COLUMNS = "id, tenant, name, digest, created_at createdAt, revoked_at revokedAt";

export type KeyRecord = {
  id: string;
  tenant: string;
  name: string | null;
  /** The key's SHA-256, in hexadecimal. */
  digest: string;
  createdAt: number;
  revokedAt: number | null;
};

export interface KeyChanges {
  /** Signs key ids and tickets, so that an isolate can refuse invented ones without a call here. */
  secret: string;
  /** The number of revocations so far. */
  revision: number;
  revokedIds: string[];
  /** `OUTRIDER_API_KEYS` as it is now. A worker that holds a socket may predate the last deploy. */
  configured: Settings["OUTRIDER_API_KEYS"];
}

export class Keys extends DurableObject<Env> {
  readonly #sql = this.ctx.storage.sql;
  readonly #secret: string;

  constructor(ctx: DurableObjectState, env: Env) {
    super(ctx, env);
    migrate(ctx.storage, SCHEMA);
    const create = "INSERT INTO store SELECT ? WHERE NOT EXISTS (SELECT 1 FROM store)";
    this.#sql.exec(create, crypto.randomUUID() + crypto.randomUUID());
    this.#secret = this.#sql.exec<{ secret: string }>("SELECT secret FROM store").one().secret;
  }

  add({ id, tenant, name, digest }: Omit<KeyRecord, "createdAt" | "revokedAt">): KeyRecord {
    const insert = "INSERT INTO keys (id, tenant, name, digest, created_at) VALUES (?, ?, ?, ?, ?)";
    this.#sql.exec(insert, id, tenant, name, digest, Date.now());
    return this.find(id)!;
  }

  find(id: string): KeyRecord | undefined {
    return this.#select("WHERE id = ?", id)[0];
  }

  /** Oldest first, from the key that follows `after`. Returns undefined if `after` names no key. */
  list(query: { tenant?: string; after?: string; limit: number }): KeyRecord[] | undefined {
    const { tenant, after, limit } = query;
    if (after !== undefined && !this.find(after)) return undefined;
    const follows = "number > coalesce((SELECT number FROM keys WHERE id = ?), 0)";
    const rest = `${follows} ORDER BY number LIMIT ?`;
    return tenant === undefined
      ? this.#select(`WHERE ${rest}`, after ?? null, limit)
      : this.#select(`WHERE tenant = ? AND ${rest}`, tenant, after ?? null, limit);
  }

  /** Revoking a key again changes nothing. */
  revoke(id: string): KeyRecord | undefined {
    if (this.find(id)?.revokedAt === null) {
      this.#sql.exec("UPDATE keys SET revoked_at = ? WHERE id = ?", Date.now(), id);
      this.#sql.exec("INSERT INTO revocations (id) VALUES (?)", id);
    }
    return this.find(id);
  }

  /** What an isolate has missed. One with no revision yet has cached no key, and has missed nothing. */
  changesSince(known: number | undefined): KeyChanges {
    const latest = "SELECT coalesce(max(revision), 0) revision FROM revocations";
    const { revision } = this.#sql.exec<{ revision: number }>(latest).one();
    const missed = "SELECT id FROM revocations WHERE revision > ?";
    const rows = this.#sql.exec<{ id: string }>(missed, known ?? revision).toArray();
    return {
      secret: this.#secret,
      revision,
      revokedIds: rows.map(({ id }) => id),
      configured: readSettings(this.env).OUTRIDER_API_KEYS,
    };
  }

  hasOtherTenant(tenant: string): boolean {
    return this.#select("WHERE tenant != ? LIMIT 1", tenant).length > 0;
  }

  /** Returns true for a ticket's first use, if that comes before `expiresAt` (seconds since 1970). */
  useTicket(id: string, expiresAt: number): boolean {
    const now = Date.now() / 1000;
    this.#sql.exec("DELETE FROM used_tickets WHERE expires_at <= ?", now);
    const insert = "INSERT OR IGNORE INTO used_tickets VALUES (?, ?) RETURNING id";
    return expiresAt > now && this.#sql.exec(insert, expiresAt, id).toArray().length > 0;
  }

  #select(clause: string, ...values: SqlStorageValue[]): KeyRecord[] {
    return this.#sql.exec<KeyRecord>(`SELECT ${COLUMNS} FROM keys ${clause}`, ...values).toArray();
  }
}
