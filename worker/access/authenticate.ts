/** Decides who is calling. */
import type { MiddlewareHandler } from "hono";
import { OutriderError } from "../../core/errors.ts";
import { keyAmong } from "../../core/link/bearer-protocol.ts";
import { type Settings, settingsOf } from "../../core/settings.ts";
import type { Env } from "../../durable-objects/env.ts";
import type { AppContext, AppEnv, Caller } from "../context.ts";
import { sha256 } from "../crypto.ts";
import { protocolsOf } from "../upgrade.ts";
import { readToken } from "./session-token.ts";

const LOCAL: Caller = { tenant: "local", key: "local" };
const digests = new WeakMap<Settings, Uint8Array[]>();

/** Only `outrider dev` may run without keys. It then listens on loopback alone. */
export function isKeyless(env: Env): boolean {
  return env.DEV === true && settingsOf(env).OUTRIDER_API_KEYS.length === 0;
}

export const authenticate: MiddlewareHandler<AppEnv> = async (c, next) => {
  const secret = /^Bearer +(\S+)$/i.exec(c.req.header("authorization") ?? "")?.[1];
  c.set("caller", await identify(c.env, secret ?? keyAmong(protocolsOf(c))));
  await next();
};

export const requireKey: MiddlewareHandler<AppEnv> = async (c, next) => {
  checkScope(c, undefined);
  await next();
};

/** A session token may touch its own session and nothing else. */
export function checkScope(c: AppContext, session: string | undefined): void {
  const allowed = c.var.caller.session;
  if (allowed === undefined || allowed === session) return;
  throw new OutriderError("forbidden", "A session token serves only to talk in its own session.");
}

async function identify(env: Env, secret: string | undefined): Promise<Caller> {
  if (isKeyless(env)) return (secret && (await readToken(secret, [LOCAL]))) || LOCAL;
  const settings = settingsOf(env);
  const keys = settings.OUTRIDER_API_KEYS;
  if (keys.length === 0) throw refusal("This server has no keys yet: set OUTRIDER_API_KEYS.");
  if (!secret) throw refusal("Send an API key, as the header Authorization: Bearer KEY.");
  const caller = (await findKey(settings, secret)) ?? (await readToken(secret, keys));
  if (!caller) throw refusal("The API key is not valid.");
  return caller;
}

/** Digests have one length, and every one is compared, so the time says nothing about any key. */
async function findKey(settings: Settings, secret: string): Promise<Caller | undefined> {
  const keys = settings.OUTRIDER_API_KEYS;
  const known = digests.get(settings) ?? (await Promise.all(keys.map(({ key }) => sha256(key))));
  digests.set(settings, known);
  const given = await sha256(secret);
  return keys[known.map((digest) => crypto.subtle.timingSafeEqual(digest, given)).indexOf(true)];
}

function refusal(message: string): OutriderError {
  return new OutriderError("invalid_api_key", message);
}
