import { type Log, logTo } from "../../core/util/log.ts";
import type { Datastore } from "../datastore/datastore.ts";
import type { Dispatcher } from "../dispatcher/dispatcher.ts";
import type { Keys } from "../keys/keys.ts";
import type { Session } from "../session/session.ts";
import type { Tenant } from "../tenant/tenant.ts";

/** The bindings. Variables and secrets are read through `readSettings`. */
export interface Env {
  SESSION: DurableObjectNamespace<Session>;
  DISPATCHER: DurableObjectNamespace<Dispatcher>;
  DATASTORE: DurableObjectNamespace<Datastore>;
  TENANT: DurableObjectNamespace<Tenant>;
  KEYS: DurableObjectNamespace<Keys>;
  /** An optional Workers VPC binding. With it, every request to a backend goes that way. */
  BACKEND_NETWORK?: Fetcher;
  /** Only `outrider dev` has these two. */
  DEV?: true;
  /** The way to HTTP/2, which local workerd cannot speak. */
  DEV_HTTP2?: Fetcher;
}

export const log: Log = logTo((line) => console.log(line));
