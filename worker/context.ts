import type { Context } from "hono";
import type { Env } from "../durable-objects/env.ts";

export interface Caller {
  tenant: string;
  /** The key that the caller showed, or that signed its token. */
  key: string;
  /** Set for a session token: the one session that it may use. */
  session?: string;
}

export interface AppEnv {
  Bindings: Env;
  Variables: { requestId: string; caller: Caller };
}

export type AppContext = Context<AppEnv>;
