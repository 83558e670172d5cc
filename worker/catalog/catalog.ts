/** Which models the pool serves, and which of them a request means. */

import { DISPATCHERS_PER_CATALOG, readSettings } from "../../core/config/settings.ts";
import { BackendRing } from "../../core/dispatch/backend-ring.ts";
import type { BackendReport } from "../../core/dispatch/pool-survey.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import { getCatalogDispatcher } from "../../durable-objects/common/directory.ts";
import type { AppContext } from "../context.ts";
import { IsolateCache, type ReadOptions } from "../util/isolate-cache.ts";
import { nearestRegion } from "../util/region.ts";
import { findUrlProblem, reportUrlProblem } from "./backend-urls.ts";

const FRESH_MS = 1000;
/** An older list will do for finding a model, because the Dispatcher checks again that it is served. */
const MODEL_FRESH_MS = 5000;
/** If the catalog's object fails, its last list is used this long: completions do not need the object. */
const STALE_MS = 300_000;
const rings = new WeakMap<BackendReport[], Map<string, BackendRing<BackendReport>>>();
const byRegion = new Map<string | undefined, IsolateCache<BackendReport[]>>();

/** Returns the pool's backends, from a cache that the isolate's requests share. */
export function listBackends(
  c: AppContext,
  options: ReadOptions = { freshMs: FRESH_MS },
): Promise<BackendReport[]> {
  const region = nearestRegion(c.req.raw);
  const cache = byRegion.get(region) ?? new IsolateCache<BackendReport[]>("catalog", STALE_MS);
  byRegion.set(region, cache);
  const load = async (): Promise<BackendReport[]> => {
    const catalogs = Math.ceil(readSettings(c.env).OUTRIDER_DISPATCHERS / DISPATCHERS_PER_CATALOG);
    const shard = Math.floor(Math.random() * catalogs);
    const backends = await getCatalogDispatcher(c.env, region, shard).backends();
    for (const { url } of backends) reportUrlProblem(c.env, url);
    return backends;
  };
  return cache.read(c.executionCtx, load, options);
}

/** Returns the backends that a Dispatcher would consider for a model: those not known to have another. */
export async function findRing(c: AppContext, id: string): Promise<BackendRing<BackendReport>> {
  const backends = await listBackends(c, { freshMs: MODEL_FRESH_MS });
  const byModel = rings.get(backends) ?? new Map<string, BackendRing<BackendReport>>();
  const ring =
    byModel.get(id) ?? new BackendRing(backends.filter(({ model }) => !model || model.id === id));
  rings.set(backends, byModel.set(id, ring));
  return ring;
}

/** Returns the id of one of the pool's models, if the catalog knows of any. */
export async function findAnyModel(c: AppContext): Promise<string | undefined> {
  const backends = await listBackends(c, { freshMs: MODEL_FRESH_MS }).catch(() => []);
  return backends.find(({ model }) => model)?.model?.id;
}

export function distinctModels(backends: BackendReport[]): ModelInfo[] {
  const all = backends.flatMap(({ model }) => (model ? [[model.id, model] as const] : []));
  return [...new Map(all).values()];
}

/**
 * Returns the model that a request names, or throws. The name may leave out the owner, as `gpt2` does,
 * and may be absent if the pool has one model.
 */
export async function findModel(c: AppContext, name: string | undefined): Promise<ModelInfo> {
  const cached = matchModel(
    distinctModels(await listBackends(c, { freshMs: MODEL_FRESH_MS })),
    name,
  );
  if (cached) return cached;
  const backends = await listBackends(c, { freshMs: FRESH_MS, waitsForLoad: true });
  const models = distinctModels(backends);
  const model = matchModel(models, name);
  if (model) return model;
  if (models.length === 0) {
    const problem = backends.map(({ url }) => findUrlProblem(c.env, url)).find(Boolean);
    throw new OutriderError("no_backend", `No backend can be reached. ${problem ?? ""}`.trim());
  }
  const served = `This server has: ${models.map(({ id }) => id).join(", ")}.`;
  throw name === undefined
    ? new OutriderError("invalid_request", `model is required. ${served}`, "model")
    : new OutriderError("model_not_found", `There is no model "${name}". ${served}`, "model");
}

function matchModel(models: ModelInfo[], name: string | undefined): ModelInfo | undefined {
  const candidates = models.filter(
    ({ id }) => name === undefined || baseName(id) === baseName(name),
  );
  const exact = candidates.find(({ id }) => id === name);
  const namesAnotherOwner = name?.includes("/") && candidates.some(({ id }) => id.includes("/"));
  return exact ?? (candidates.length === 1 && !namesAnotherOwner ? candidates[0] : undefined);
}

function baseName(name: string): string | undefined {
  return name.split("/").findLast(Boolean);
}
