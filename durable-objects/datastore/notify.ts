/**
 * Tells Dispatchers that a datastore has changed. The worker does this, and not the Datastore, which
 * they call. Cloudflare counts an object's calls as nested in the latest call that it received, so
 * two objects that call each other would soon pass its limit of 16.
 */
import { errorMessage } from "../../core/protocol/errors.ts";
import { type Env, log } from "../common/env.ts";
import type { Subscriber } from "./segment-table.ts";

/** A change, and those who held a copy when it was made. */
export interface Change {
  epoch: string;
  at: number;
  subscribers: Subscriber[];
  /** For an erasure: the id of the log that it ended, if that had any text. */
  erasedLog?: string;
}

export interface Notified {
  /** Whether every Dispatcher answered. */
  isConfirmed: boolean;
  /** Those that no longer hold a copy. */
  gone: string[];
}

export async function notifyDispatchers(env: Env, change: Change): Promise<Notified> {
  const notified: Notified = { isConfirmed: true, gone: [] };
  const tell = async ({ dispatcher, tenant }: Subscriber): Promise<void> => {
    try {
      const stub = env.DISPATCHER.get(env.DISPATCHER.idFromString(dispatcher));
      if (!(await stub.storeChanged(tenant, change.epoch))) notified.gone.push(dispatcher);
    } catch (error) {
      log("warn", "dispatcher_unreachable", { problem: errorMessage(error) });
      notified.isConfirmed = false;
    }
  };
  await Promise.all(change.subscribers.map(tell));
  return notified;
}
