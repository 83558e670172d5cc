/** JWTs that a key signs, so that revoking the key ends them: session tokens and socket tickets. */
import { decode, sign, verify } from "hono/jwt";
import type { z } from "zod";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Caller } from "../context.ts";
import { toHex } from "../crypto.ts";

const ALGORITHM = "HS256";

/** The stored key that has this id or, with no id, the keys in the settings. */
export type FindSigners = (keyId: string | undefined) => Promise<Caller[]>;

/** `pepper` is a further secret, without which a JWT cannot be used to guess at its key. */
export function signClaims(signer: Caller, claims: object, pepper = ""): Promise<string> {
  const payload = { ...claims, sub: signer.tenant, kid: signer.keyId };
  return sign(payload, toSecret(signer, pepper), ALGORITHM);
}

/** The claims, not yet verified. Returns undefined if the text is not a JWT of this kind. */
export function decodeClaims<T>(jwt: string, schema: z.ZodType<T>): T | undefined {
  try {
    return schema.parse(decode(jwt).payload);
  } catch {
    return undefined;
  }
}

/** The one of these keys that signed the JWT. Its expiry is left to the caller. */
export async function findSigner(
  jwt: string,
  tenant: string,
  signers: Caller[],
  pepper = "",
): Promise<Caller | undefined> {
  for (const signer of signers.filter((one) => one.tenant === tenant)) {
    const verified = verify(jwt, toSecret(signer, pepper), { alg: ALGORITHM, exp: false });
    if (await verified.catch(() => false)) return signer;
  }
  return undefined;
}

export function hasExpired({ expiresAt }: Pick<Caller, "expiresAt">): boolean {
  return expiresAt !== undefined && Date.now() >= 1000 * expiresAt;
}

export function refusal(message: string): OutriderError {
  return new OutriderError("invalid_api_key", message);
}

/** In hexadecimal, because the library takes a secret with certain words in it for a PEM key. */
function toSecret({ key }: Caller, pepper: string): string {
  return toHex(new TextEncoder().encode(pepper + key));
}
