/** Which models the pool serves, and which of them a request means. */
import { OutriderError } from "../core/errors.ts";
import type { ModelInfo } from "../core/link/frames.ts";
import { catalogOf } from "../durable-objects/directory.ts";
import type { BackendReport } from "../durable-objects/dispatcher/dispatcher.ts";
import type { AppContext } from "./context.ts";
import { regionOf } from "./region.ts";

const FRESH_MS = 5000;
let known: { models: ModelInfo[]; at: number } = { models: [], at: 0 };

export async function listBackends(c: AppContext): Promise<BackendReport[]> {
  const backends = await catalogOf(c.env, regionOf(c.req.raw)).backends();
  known = { models: modelsOf(backends), at: Date.now() };
  return backends;
}

export function modelsOf(backends: BackendReport[]): ModelInfo[] {
  const all = backends.flatMap(({ model }) => (model ? [[model.id, model] as const] : []));
  return [...new Map(all).values()];
}

/** A name may leave out the owner, as `gpt2` does. With one model in the pool, it may be absent. */
export async function findModel(c: AppContext, name: string | undefined): Promise<ModelInfo> {
  const recent = Date.now() - known.at < FRESH_MS ? match(known.models, name) : undefined;
  if (recent) return recent;
  const models = modelsOf(await listBackends(c));
  const model = match(models, name);
  if (model) return model;
  if (models.length === 0) throw new OutriderError("no_backend", "No backend can be reached.");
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
