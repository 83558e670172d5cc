/**
 * Which object does what. Whatever holds a tenant's data has the tenant in its name, so no request
 * can reach another's. The names of objects that store anything are part of the stored format.
 */
import type { Job } from "../core/edge/answer.ts";
import { hashOf } from "../core/hash.ts";
import { settingsOf } from "../core/settings.ts";
import type { Datastore } from "./datastore/datastore.ts";
import type { Dispatcher } from "./dispatcher/dispatcher.ts";
import type { Env } from "./env.ts";
import type { Keys } from "./keys.ts";
import type { Session } from "./session/session.ts";
import type { Tenant } from "./tenant.ts";

type Region = string | undefined;

export function sessionOf(env: Env, tenant: string, id: string): DurableObjectStub<Session> {
  return env.SESSION.getByName(nameOf(tenant, id));
}

/** Requests outside a session share Sessions that store nothing, two for each Dispatcher. */
export function relayFor(env: Env, { model, region, requestId }: Job): DurableObjectStub<Session> {
  const shard = hashOf(requestId) % (2 * settingsOf(env).OUTRIDER_DISPATCHERS);
  return env.SESSION.getByName(nameOf(model, region, shard), near(region));
}

export function dispatcherOf(
  env: Env,
  model: string,
  region: Region,
  shard: number,
): DurableObjectStub<Dispatcher> {
  return env.DISPATCHER.getByName(nameOf(model, region, shard), near(region));
}

/** Jobs that may share a prefix meet at one Dispatcher, which knows where that prefix is cached. */
export function dispatcherFor(
  env: Env,
  { model, region, affinity }: Pick<Job, "model" | "region" | "affinity">,
): DurableObjectStub<Dispatcher> {
  return dispatcherOf(env, model, region, hashOf(affinity) % settingsOf(env).OUTRIDER_DISPATCHERS);
}

/** A Dispatcher that drafts for nobody, and says which models the pool serves. */
export function catalogOf(env: Env, region: Region): DurableObjectStub<Dispatcher> {
  return env.DISPATCHER.getByName(nameOf(region), near(region));
}

export function datastoreOf(env: Env, tenant: string, model: string): DurableObjectStub<Datastore> {
  return env.DATASTORE.getByName(nameOf(tenant, model));
}

export function tenantOf(env: Env, tenant: string): DurableObjectStub<Tenant> {
  return env.TENANT.getByName(nameOf(tenant));
}

/** The one object that holds every stored key. */
export function keyStore(env: Env): DurableObjectStub<Keys> {
  return env.KEYS.getByName(nameOf("keys"));
}

function nameOf(...parts: (string | number | undefined)[]): string {
  return JSON.stringify(parts);
}

function near(region: Region): DurableObjectNamespaceGetDurableObjectOptions {
  return { locationHint: region as DurableObjectLocationHint | undefined };
}
