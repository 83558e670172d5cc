/**
 * Which object does what. Whatever holds a tenant's data has the tenant in its name, so no request
 * can reach another's. The names of objects that store anything are part of the stored format.
 */

import { readSettings } from "../../core/config/settings.ts";
import type { Job } from "../../core/dispatch/answer.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { hashString } from "../../core/util/hash.ts";
import type { Datastore } from "../datastore/datastore.ts";
import type { Dispatcher } from "../dispatcher/dispatcher.ts";
import type { Keys } from "../keys/keys.ts";
import type { Session } from "../session/session.ts";
import type { Tenant } from "../tenant/tenant.ts";
import type { Env } from "./env.ts";

type Region = string | undefined;

export function getSession(env: Env, tenant: string, id: string): DurableObjectStub<Session> {
  return env.SESSION.getByName(encodeName(tenant, id));
}

export function getDispatcher(
  env: Env,
  model: string,
  region: Region,
  shard: number,
): DurableObjectStub<Dispatcher> {
  return env.DISPATCHER.getByName(encodeName(model, region, shard), near(region));
}

/** The Dispatcher that a job was routed to. Work with no route is spread by its `affinity`. */
export function chooseDispatcher(
  env: Env,
  { model, region, affinity, route }: Pick<Job, "model" | "region" | "affinity" | "route">,
): DurableObjectStub<Dispatcher> {
  const shard = (route?.shard ?? hashString(affinity)) % readSettings(env).OUTRIDER_DISPATCHERS;
  return getDispatcher(env, model, region, shard);
}

/** A Dispatcher that drafts for nobody, and says which models the pool serves. */
export function getCatalogDispatcher(
  env: Env,
  region: Region,
  shard = 0,
): DurableObjectStub<Dispatcher> {
  const name = shard === 0 ? encodeName(region) : encodeName(region, shard);
  return env.DISPATCHER.getByName(name, near(region));
}

export function getDatastore(
  env: Env,
  tenant: string,
  model: string,
): DurableObjectStub<Datastore> {
  return env.DATASTORE.getByName(encodeName(tenant, model));
}

export function getTenant(env: Env, tenant: string): DurableObjectStub<Tenant> {
  return env.TENANT.getByName(encodeName(tenant));
}

/** The one object that holds every stored key. */
export function getKeys(env: Env): DurableObjectStub<Keys> {
  return env.KEYS.getByName(encodeName("keys"));
}

/** Whether a call failed because its object still runs an earlier release, as during a deploy. */
export function isMissingMethod(error: unknown): boolean {
  return errorMessage(error).includes("does not implement");
}

function encodeName(...parts: (string | number | undefined)[]): string {
  return JSON.stringify(parts);
}

function near(region: Region): DurableObjectNamespaceGetDurableObjectOptions {
  return { locationHint: region as DurableObjectLocationHint | undefined };
}
