/** Which models the pool serves, and which of them a request means. */
import { OutriderError } from "../core/protocol/errors.ts";
import type { ModelInfo } from "../core/protocol/frames.ts";
import { getCatalogDispatcher } from "../durable-objects/common/directory.ts";
import type { BackendReport } from "../durable-objects/dispatcher/dispatcher.ts";
import { findUrlProblem, reportUrlProblem } from "./backend-urls.ts";
import type { AppContext } from "./context.ts";
import { IsolateCache, type ReadOptions } from "./isolate-cache.ts";
import { nearestRegion } from "./region.ts";

const FRESH_MS = 1000;
/** A model that is known already needs no recent report: a Dispatcher checks that it is served. */
const MODEL_FRESH_MS = 5000;
/** Completions do not pass through the catalog's object, so they can outlast its failure. */
const STALE_MS = 300_000;
const byRegion = new Map<string | undefined, IsolateCache<BackendReport[]>>();

/** The pool, as this isolate last heard of it. */
export function listBackends(
  c: AppContext,
  options: ReadOptions = { freshMs: FRESH_MS },
): Promise<BackendReport[]> {
  const region = nearestRegion(c.req.raw);
  const cache = byRegion.get(region) ?? new IsolateCache<BackendReport[]>("catalog", STALE_MS);
  byRegion.set(region, cache);
  const load = async (): Promise<BackendReport[]> => {
    const backends = await getCatalogDispatcher(c.env, region).backends();
    for (const { url } of backends) reportUrlProblem(c.env, url);
    return backends;
  };
  return cache.read(c.executionCtx, load, options);
}

export function modelsOf(backends: BackendReport[]): ModelInfo[] {
  const all = backends.flatMap(({ model }) => (model ? [[model.id, model] as const] : []));
  return [...new Map(all).values()];
}

/** A name may leave out the owner, as `gpt2` does. With one model in the pool, it may be absent. */
export async function findModel(c: AppContext, name: string | undefined): Promise<ModelInfo> {
  const known = match(modelsOf(await listBackends(c, { freshMs: MODEL_FRESH_MS })), name);
  if (known) return known;
  const backends = await listBackends(c, { freshMs: FRESH_MS, waitsForLoad: true });
  const models = modelsOf(backends);
  const model = match(models, name);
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

function match(models: ModelInfo[], name: string | undefined): ModelInfo | undefined {
  const alike = models.filter(({ id }) => name === undefined || lastPart(id) === lastPart(name));
  const exact = alike.find(({ id }) => id === name);
  const namesAnotherOwner = name?.includes("/") && alike.some(({ id }) => id.includes("/"));
  return exact ?? (alike.length === 1 && !namesAnotherOwner ? alike[0] : undefined);
}

function lastPart(name: string): string | undefined {
  return name.split("/").findLast(Boolean);
}
