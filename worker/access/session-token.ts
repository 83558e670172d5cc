/** Short-lived tokens that let a browser talk in one session. */
import { z } from "zod";
import type { Job } from "../../core/dispatch/answer.ts";
import type { Caller } from "../context.ts";
import {
  decodeClaims,
  type FindSigners,
  findSigner,
  hasExpired,
  refusal,
  signClaims,
} from "./signing.ts";

const claims = z.object({
  v: z.literal([1, 2]),
  sub: z.string(),
  sid: z.string(),
  exp: z.number(),
  kid: z.string().optional(),
  learn: z.boolean().optional(),
  salt: z.string().optional(),
});

/** Returns a token for one session, signed with the holder's key. */
export function mintToken(
  holder: Caller & { session: string; expiresAt: number },
): Promise<string> {
  const { learn, cacheSalt: salt } = holder.fixed ?? {};
  // An older worker would ignore these claims, so they make the token version 2, which it refuses.
  const v = [learn, salt, holder.keyId].some((claim) => claim !== undefined) ? 2 : 1;
  return signClaims(holder, { v, sid: holder.session, exp: holder.expiresAt, learn, salt });
}

/** Returns the token's holder, or undefined if no valid key signed it. Throws if it has expired. */
export async function readToken(
  token: string,
  findSigners: FindSigners,
): Promise<Caller | undefined> {
  const claimed = decodeClaims(token, claims);
  const signer = claimed && (await findSigner(token, claimed.sub, await findSigners(claimed.kid)));
  if (!signer) return undefined;
  const { sid: session, exp: expiresAt, learn, salt } = claimed;
  if (hasExpired({ expiresAt })) throw refusal("The session token has expired.");
  return { ...signer, session, expiresAt, fixed: { learn, cacheSalt: salt } };
}

/** Returns the job with the fields that the caller's token fixes, overriding the request's. */
export function applyFixedFields({ tenant, fixed = {} }: Caller, job: Job): Job {
  const { learn = job.learn, cacheSalt } = fixed;
  if (cacheSalt === undefined) return { ...job, learn };
  const cacheScope = JSON.stringify([tenant, cacheSalt]);
  return { ...job, learn, generation: { ...job.generation, cacheScope } };
}
