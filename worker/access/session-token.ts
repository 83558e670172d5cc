/** Short-lived tokens for browsers. The key that mints one signs it, so revoking that key ends it. */
import { decode, sign, verify } from "hono/jwt";
import { z } from "zod";
import { OutriderError } from "../../core/errors.ts";
import type { Caller } from "../context.ts";
import { toHex } from "../crypto.ts";

const ALGORITHM = "HS256";
const claims = z.object({ v: z.literal(1), sub: z.string(), sid: z.string(), exp: z.number() });

/** `expiresAt` is in seconds since 1970. */
export function mintToken(caller: Caller, session: string, expiresAt: number): Promise<string> {
  const payload = { v: 1, sub: caller.tenant, sid: session, exp: expiresAt };
  return sign(payload, secretOf(caller), ALGORITHM);
}

export async function readToken(token: string, signers: Caller[]): Promise<Caller | undefined> {
  const claimed = claimsOf(token);
  if (!claimed) return undefined;
  for (const signer of signers.filter(({ tenant }) => tenant === claimed.sub)) {
    const verified = verify(token, secretOf(signer), { alg: ALGORITHM, exp: false });
    if (!(await verified.catch(() => false))) continue;
    if (Date.now() < 1000 * claimed.exp) return { ...signer, session: claimed.sid };
    throw new OutriderError("invalid_api_key", "The session token has expired.");
  }
  return undefined;
}

function claimsOf(token: string): z.infer<typeof claims> | undefined {
  try {
    return claims.parse(decode(token).payload);
  } catch {
    return undefined;
  }
}

/** In hexadecimal, because the library takes a secret with certain words in it for a PEM key. */
function secretOf({ key }: Caller): string {
  return toHex(new TextEncoder().encode(key));
}
