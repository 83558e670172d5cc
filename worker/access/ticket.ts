/** Single-use tickets that open a WebSocket in place of a key, so one that leaks into a log is harmless. */
import { z } from "zod";
import { getKeys } from "../../durable-objects/common/directory.ts";
import type { AppContext, Caller } from "../context.ts";
import { randomId } from "../util/crypto.ts";
import {
  decodeClaims,
  type FindSigners,
  findSigner,
  hasExpired,
  refusal,
  signClaims,
} from "./signing.ts";
import { readStoreSecret } from "./stored-keys.ts";

const TTL_SECONDS = 30;

/** A ticket has no `v` and no `sid`, so it can never be read as a session token. */
const claims = z.object({
  ticket: z.literal(1),
  jti: z.string(),
  sub: z.string(),
  kid: z.string().optional(),
  path: z.string(),
  exp: z.number(),
  /** The scope and the expiry of the session token that asked for it. */
  session: z.string().optional(),
  until: z.number().optional(),
});

export async function issueTicket(
  c: AppContext,
  path: string,
): Promise<{ ticket: string; expiresAt: number }> {
  const { caller } = c.var;
  const { session, expiresAt: until } = caller;
  const exp = Math.min(Math.ceil(Date.now() / 1000) + TTL_SECONDS, until ?? Number.MAX_VALUE);
  const payload = { ticket: 1, jti: randomId(""), path, exp, session, until };
  return { ticket: await signClaims(caller, payload, await readStoreSecret(c)), expiresAt: exp };
}

/** Uses up a ticket and returns its holder. Returns undefined if no valid key signed it. */
export async function redeemTicket(
  c: AppContext,
  ticket: string,
  findSigners: FindSigners,
): Promise<Caller | undefined> {
  const claimed = decodeClaims(ticket, claims);
  if (!claimed) return undefined;
  const { jti, sub, kid, path, exp, session, until } = claimed;
  const signer = await findSigner(ticket, sub, await findSigners(kid), await readStoreSecret(c));
  if (!signer) return undefined;
  if (path !== c.req.path) throw refusal("The ticket is for another path.");
  if (hasExpired({ expiresAt: exp }) || !(await getKeys(c.env).useTicket(jti, exp)))
    throw refusal("The ticket has expired, or has been used.");
  return { ...signer, session, expiresAt: until, hasTicket: true };
}
