/** Session tokens and socket tickets are JWTs signed with an API key, so revoking it revokes them. */
import { decode, sign, verify } from "hono/jwt";
import type { z } from "zod";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { Caller } from "../context.ts";
import { toHex } from "../util/crypto.ts";

const ALGORITHM = "HS256";

/** Returns the stored key that has this id or, with no id, the keys in the settings. */
export type FindSigners = (keyId: string | undefined) => Promise<Caller[]>;

/** Signs a JWT. `pepper` is an extra secret, which keeps a leaked JWT from being used to crack the key. */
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

/** Returns the key, among `signers`, that signed the JWT. It does not check the expiry. */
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

/** Hex-encodes the secret, because hono/jwt treats one that contains "PRIVATE" or "PUBLIC" as a PEM key. */
function toSecret({ key }: Caller, pepper: string): string {
  return toHex(new TextEncoder().encode(pepper + key));
}
