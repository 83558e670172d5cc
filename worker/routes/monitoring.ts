/** Health and metrics. */

import { Hono } from "hono";
import { readSettings } from "../../core/config/settings.ts";
import { add, addAll, type Samples, toPrometheus } from "../../core/util/metrics.ts";
import {
  getDatastore,
  getDispatcher,
  getKeys,
  getTenant,
} from "../../durable-objects/common/directory.ts";
import { distinctModels, listBackends } from "../catalog/catalog.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { authenticate, requireKey } from "../middleware/authenticate.ts";
import * as responses from "../schema/responses.ts";
import { nearestRegion } from "../util/region.ts";
import { describeRoute } from "./openapi.ts";

export const monitoring = new Hono<AppEnv>();

for (const [path, summary] of [
  ["/healthz", "200 once a backend is ready"],
  ["/health", "The same, where tools made for vLLM and llama-server look"],
] as const) {
  monitoring.get(
    path,
    describeRoute({ summary, response: responses.health, isPublic: true }),
    health,
  );
}

monitoring.get(
  "/metrics",
  describeRoute({ summary: "The tenant's metrics, in Prometheus's text format" }),
  authenticate,
  requireKey,
  metrics,
);

async function health(c: AppContext): Promise<Response> {
  const backends = await listBackends(c).catch(() => []); // The cache has logged the cause.
  const isReady = backends.some((backend) => backend.isReady);
  return isReady ? c.json({ status: "ok" }) : c.json({ status: "unavailable" }, 503);
}

/** The caller's own counters and datastores, and the load of the pool that all tenants share. */
async function metrics(c: AppContext): Promise<Response> {
  const samples: Samples = {};
  const [backends, isAlone] = await Promise.all([listBackends(c, { freshMs: 0 }), isOnlyTenant(c)]);
  for (const { host, isReady, running, waiting } of backends) {
    add(samples, "backend_up", { backend: host }, Number(isReady));
    add(samples, "backend_running", { backend: host }, running);
    add(samples, "backend_waiting", { backend: host }, waiting);
  }
  await Promise.all(
    distinctModels(backends).map(({ id }) => addModelSamples(c, samples, id, isAlone)),
  );
  // Last, because asking the Dispatchers has made them send the counters that they held.
  addAll(samples, await getTenant(c.env, c.var.caller.tenant).samples());
  const type = "text/plain; version=0.0.4; charset=utf-8";
  return c.body(toPrometheus(samples), 200, { "content-type": type });
}

/** A Dispatcher's memory is shown only to a sole tenant: it would reveal others' datastore sizes. */
async function isOnlyTenant(c: AppContext): Promise<boolean> {
  const { tenant } = c.var.caller;
  if (readSettings(c.env).OUTRIDER_API_KEYS.some((key) => key.tenant !== tenant)) return false;
  return getKeys(c.env)
    .hasOtherTenant(tenant)
    .then(
      (hasOther) => !hasOther,
      () => false,
    );
}

async function addModelSamples(
  c: AppContext,
  samples: Samples,
  model: string,
  isAlone: boolean,
): Promise<void> {
  const { OUTRIDER_DISPATCHERS } = readSettings(c.env);
  const { tenant } = c.var.caller;
  const { tokens, bytes } = await getDatastore(c.env, tenant, model).stats();
  add(samples, "datastore_tokens", { model }, tokens);
  add(samples, "datastore_bytes", { model }, bytes);

  const addShard = async (_: unknown, shard: number): Promise<void> => {
    const load = await getDispatcher(c.env, model, nearestRegion(c.req.raw), shard).load(tenant);
    add(samples, "dispatcher_sequences", { model, shard }, load.sequences);
    add(samples, "dispatcher_draft_queue", { model, shard }, load.queued);
    if (isAlone) add(samples, "dispatcher_wasm_bytes", { model, shard }, load.wasmBytes);
  };
  await Promise.all(Array.from({ length: OUTRIDER_DISPATCHERS }, addShard));
}
