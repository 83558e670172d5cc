/** Middleware that identifies the caller, and checks what it may do. */
import type { MiddlewareHandler } from "hono";
import { readSettings, type Settings, usesKeys } from "../../core/config/settings.ts";
import { keyAmong } from "../../core/protocol/bearer-protocol.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Env } from "../../durable-objects/common/env.ts";
import { readToken } from "../access/session-token.ts";
import { type FindSigners, refusal } from "../access/signing.ts";
import { checkStoredKey, findStoredKey, isStoredKey } from "../access/stored-keys.ts";
import { redeemTicket } from "../access/ticket.ts";
import type { AppContext, AppEnv, Caller } from "../context.ts";
import { isSameSecret, sha256 } from "../util/crypto.ts";
import { readSubprotocols } from "../util/upgrade.ts";

const LOCAL: Caller = { tenant: "local", key: "local" };
const digestCache = new WeakMap<Settings, Uint8Array[]>();

/** Only `outrider dev` may run without keys. It then listens on loopback alone. */
export function isKeyless(env: Env): boolean {
  return env.DEV === true && !usesKeys(readSettings(env));
}

/** Sets `caller` from Authorization, from Anthropic's x-api-key, or from a socket's subprotocols. */
export const authenticate: MiddlewareHandler<AppEnv> = async (c, next) => {
  const secret = readBearer(c) ?? c.req.header("x-api-key") ?? keyAmong(readSubprotocols(c));
  c.set("caller", await identify(c, secret));
  await next();
};

/** Requires the admin key, which manages keys and is accepted nowhere else. */
export const requireAdmin: MiddlewareHandler<AppEnv> = async (c, next) => {
  const expected = readSettings(c.env).OUTRIDER_ADMIN_KEY;
  if (!expected) throw refusal("This server has no admin key: set OUTRIDER_ADMIN_KEY.");
  if (!(await isSameSecret(readBearer(c) ?? "", expected)))
    throw refusal("Send OUTRIDER_ADMIN_KEY, as the header Authorization: Bearer KEY.");
  await next();
};

/** Refuses session tokens: the route needs an API key. */
export const requireKey: MiddlewareHandler<AppEnv> = async (c, next) => {
  checkScope(c, undefined);
  await next();
};

/** Throws if the caller holds a session token for anything but `session`. */
export function checkScope(c: AppContext, session: string | undefined): void {
  const allowed = c.var.caller.session;
  if (allowed === undefined || allowed === session) return;
  throw new OutriderError("forbidden", "A session token serves only to talk in its own session.");
}

function readBearer(c: AppContext): string | undefined {
  return /^Bearer +(\S+)$/i.exec(c.req.header("authorization") ?? "")?.[1];
}

async function identify(c: AppContext, secret: string | undefined): Promise<Caller> {
  const settings = readSettings(c.env);
  const caller = secret && (await findCaller(c, settings, secret));
  if (caller) return caller;
  if (isKeyless(c.env)) return LOCAL;
  if (!usesKeys(settings))
    throw refusal("This server has no keys yet: set OUTRIDER_API_KEYS or OUTRIDER_ADMIN_KEY.");
  if (!secret) throw refusal("Send an API key, as the header Authorization: Bearer KEY.");
  throw refusal("The API key is not valid.");
}

async function findCaller(
  c: AppContext,
  settings: Settings,
  secret: string,
): Promise<Caller | undefined> {
  const configured = await findKey(settings, secret);
  if (configured) return configured;
  if (isStoredKey(secret)) return checkStoredKey(c, secret);
  const findSigners: FindSigners = async (keyId) => {
    if (keyId === undefined) return isKeyless(c.env) ? [LOCAL] : settings.OUTRIDER_API_KEYS;
    const stored = await findStoredKey(c, keyId);
    return stored ? [stored] : [];
  };
  return (await readToken(secret, findSigners)) ?? (await redeemTicket(c, secret, findSigners));
}

/** Finds a key in the settings. Every digest is compared in constant time, so timing leaks nothing. */
async function findKey(settings: Settings, secret: string): Promise<Caller | undefined> {
  const keys = settings.OUTRIDER_API_KEYS;
  const keyDigests =
    digestCache.get(settings) ?? (await Promise.all(keys.map(({ key }) => sha256(key))));
  digestCache.set(settings, keyDigests);
  const given = await sha256(secret);
  return keys[
    keyDigests.map((digest) => crypto.subtle.timingSafeEqual(digest, given)).indexOf(true)
  ];
}
