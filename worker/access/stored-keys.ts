/**
 * An isolate's cache of stored keys. A key is fetched at its first use and then kept. One poll
 * brings every revocation, so the load on the Keys object does not grow with the number of keys.
 */
import { formatKey, isKeyId, parseKeyId } from "../../core/config/stored-key.ts";
import { getKeys } from "../../durable-objects/common/directory.ts";
import type { KeyChanges, KeyRecord } from "../../durable-objects/keys/keys.ts";
import type { AppContext, Caller } from "../context.ts";
import { hmac, isSameSecret, sha256, toHex } from "../util/crypto.ts";
import { IsolateCache } from "../util/isolate-cache.ts";

const POLL_MS = 5000;
/** While the Keys object fails, cached keys are accepted for this long, and after that none is. */
const STALE_MS = 300_000;
const MAX_CACHED_KEYS = 10_000;
/** A key id is this many random bytes and as many of their HMAC, so a forged id needs no lookup. */
const NONCE_BYTES = 8;

const changes = new IsolateCache<KeyChanges>("key store", STALE_MS);
/** By id, least recently used first. Null stands for a revoked key. */
const cached = new Map<string, Caller | null>();
/** The `tenant:key` pairs that a later deploy has taken out of `OUTRIDER_API_KEYS`. */
const removed = new Set<string>();

export async function createStoredKey(
  c: AppContext,
  tenant: string,
  name: string | null,
): Promise<{ key: string; record: KeyRecord }> {
  const id = await signId(await readStoreSecret(c), randomHex(NONCE_BYTES));
  const key = formatKey(id, randomHex(32));
  const digest = toHex(await sha256(key));
  return { key, record: await getKeys(c.env).add({ id, tenant, name, digest }) };
}

export async function revokeStoredKey(c: AppContext, id: string): Promise<KeyRecord | undefined> {
  const record = isKeyId(id) ? await getKeys(c.env).revoke(id) : undefined;
  if (record) remember(id, null);
  return record;
}

export function isStoredKey(secret: string): boolean {
  return parseKeyId(secret) !== undefined;
}

/** Returns the key's holder, if the key is right and not revoked. */
export async function checkStoredKey(c: AppContext, key: string): Promise<Caller | undefined> {
  const caller = await findStoredKey(c, parseKeyId(key)!);
  return caller && (await isSameSecret(toHex(await sha256(key)), caller.key)) ? caller : undefined;
}

/** Returns the holder of the key with this id, unless it is revoked. It does not check any secret. */
export async function findStoredKey(c: AppContext, id: string): Promise<Caller | undefined> {
  if (!isKeyId(id)) return undefined;
  const secret = await readStoreSecret(c);
  let caller = cached.get(id);
  if (caller === undefined) {
    const nonce = id.slice(-4 * NONCE_BYTES, -2 * NONCE_BYTES);
    if (!(await isSameSecret(id, await signId(secret, nonce)))) return undefined;
    const record = await getKeys(c.env).find(id);
    // A poll may have brought the key's revocation meanwhile.
    const isLive = record?.revokedAt === null && cached.get(id) !== null;
    caller = isLive ? { tenant: record.tenant, key: record.digest, keyId: id } : null;
  }
  remember(id, caller);
  return caller ?? undefined;
}

/** Whether the key behind an already authenticated caller has since been revoked or removed. */
export async function isRevoked(c: AppContext, caller: Caller): Promise<boolean> {
  if (caller.keyId) return !(await findStoredKey(c, caller.keyId));
  // A key from the settings must go on working while the Keys object fails.
  await poll(c).catch(() => {});
  return removed.has(tenantKeyPair(caller));
}

/** Returns the Keys object's own secret, which signs key ids and tickets. */
export async function readStoreSecret(c: AppContext): Promise<string> {
  return (await poll(c)).secret;
}

function poll(c: AppContext): Promise<KeyChanges> {
  const load = async (last?: KeyChanges): Promise<KeyChanges> => {
    const next = await getKeys(c.env).changesSince(last?.revision);
    for (const id of next.revokedIds) remember(id, null);
    // A key counts as removed only if the object listed it before: during a deploy, the object may
    // still have older settings than this isolate.
    for (const key of last?.configured ?? []) removed.add(tenantKeyPair(key));
    for (const key of next.configured) removed.delete(tenantKeyPair(key));
    return next;
  };
  return changes.read(c.executionCtx, load, { freshMs: POLL_MS });
}

function remember(id: string, caller: Caller | null): void {
  cached.delete(id);
  cached.set(id, caller);
  if (cached.size > MAX_CACHED_KEYS) cached.delete(cached.keys().next().value!);
}

async function signId(secret: string, nonce: string): Promise<string> {
  return `key_${nonce}${toHex((await hmac(secret, nonce)).subarray(0, NONCE_BYTES))}`;
}

function randomHex(bytes: number): string {
  return toHex(crypto.getRandomValues(new Uint8Array(bytes)));
}

function tenantKeyPair({ tenant, key }: Caller): string {
  return `${tenant}:${key}`;
}
