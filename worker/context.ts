import type { Context } from "hono";
import type { Env } from "../durable-objects/common/env.ts";

/** Who sent a request, and what it may do. */
export interface Caller {
  tenant: string;
  /** The secret that signs the caller's tokens: a key from the settings, or a stored key's digest. */
  key: string;
  /** Set for a stored key, and for whatever it signed. */
  keyId?: string;
  /** Set for a session token: the one session that it may use. */
  session?: string;
  /** When a session token expires, in seconds since 1970. */
  expiresAt?: number;
  /** Request fields that a session token's holder cannot choose. */
  fixed?: { learn?: boolean; cacheSalt?: string };
  /** Whether the caller presented a socket's ticket in place of its key or token. */
  hasTicket?: boolean;
}

export interface AppEnv {
  Bindings: Env;
  Variables: {
    requestId: string;
    caller: Caller;
    /** The seconds for which a refused caller should wait, if not one. */
    retryAfter?: number;
  };
}

export type AppContext = Context<AppEnv>;
