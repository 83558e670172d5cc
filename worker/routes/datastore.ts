import { Hono } from "hono";
import { errorMessage, OutriderError, unwrap } from "../../core/protocol/errors.ts";
import { batchTexts, splitText } from "../../core/text/text-pieces.ts";
import { sum } from "../../core/util/statistics.ts";
import {
  chooseDispatcher,
  getCatalogDispatcher,
  getDatastore,
  isMissingMethod,
} from "../../durable-objects/common/directory.ts";
import { log } from "../../durable-objects/common/env.ts";
import { type Change, notifyDispatchers } from "../../durable-objects/datastore/notify.ts";
import { findModel } from "../catalog/catalog.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { requireKey } from "../middleware/authenticate.ts";
import { documentsRequest, modelQuery } from "../schema/requests.ts";
import * as responses from "../schema/responses.ts";
import { readRequest, validate } from "../schema/validate.ts";
import { nearestRegion } from "../util/region.ts";
import { describeRoute } from "./openapi.ts";

/** Documents are tokenized in batches of this many characters, so a prompt waits for one at most. */
const BATCH_LENGTH = 2 ** 17;

export const datastore = new Hono<AppEnv>().use(requireKey);

datastore.post(
  "/documents",
  describeRoute({
    summary: "Add text to draft from",
    request: documentsRequest,
    response: responses.addedDocuments,
  }),
  async (c) => {
    const request = await readRequest(documentsRequest, c.req.raw);
    const { id: model } = await findModel(c, request.model);
    const { tenant } = c.var.caller;
    const dispatcher = chooseDispatcher(c.env, {
      model,
      region: nearestRegion(c.req.raw),
      affinity: tenant,
    });
    const pieces = request.documents.flatMap((document) => splitText(document, BATCH_LENGTH));

    // Nothing is stored until everything is tokenized, so a request that fails here is safe to retry.
    const documents: Uint32Array[] = [];
    for (const batch of batchTexts(pieces, BATCH_LENGTH)) {
      documents.push(...unwrap(await dispatcher.tokenize(model, batch)));
    }
    const change = await getDatastore(c.env, tenant, model).append(documents);
    if (change) await announce(c, model, change);
    const added = { documents: documents.length, tokens: sum(documents.map((one) => one.length)) };
    return c.json({ ...(await readStats(c, model)), added });
  },
);

datastore.get(
  "/",
  describeRoute({
    summary: "Size up a datastore",
    query: modelQuery,
    response: responses.datastore,
  }),
  async (c) => c.json(await readStats(c, await findStoredModel(c))),
);

datastore.delete(
  "/",
  describeRoute({
    summary: "Erase a datastore",
    query: modelQuery,
    response: responses.erasedDatastore,
  }),
  async (c) => {
    const model = await findStoredModel(c);
    // A Datastore of release 0.1 tells the Dispatchers itself, and returns whether they confirmed.
    const erased = await getDatastore(c.env, c.var.caller.tenant, model).erase(true);
    const [isConfirmed] =
      typeof erased === "boolean"
        ? [erased]
        : await Promise.all([announce(c, model, erased), freeIdleReplicas(c, erased)]);
    if (!isConfirmed) {
      const message = "Storage is erased, but a Dispatcher has yet to drop its copy. Try again.";
      throw new OutriderError("sequence_lost", message);
    }
    return c.json({ ...(await readStats(c, model)), deleted: true });
  },
);

/** Notifies the Dispatchers that hold a replica. Resolves to whether all of them confirmed. */
async function announce(c: AppContext, model: string, change: Change): Promise<boolean> {
  const { isConfirmed, gone } = await notifyDispatchers(c.env, change);
  const store = getDatastore(c.env, c.var.caller.tenant, model);
  // The change is already stored. If this call fails, those Dispatchers are just notified again later.
  if (gone.length > 0) await store.unsubscribe(gone, change.at).catch(() => {});
  return isConfirmed;
}

/**
 * Frees the replicas that backends have kept after their links closed. No sequence can draft from
 * those, and they expire by themselves, so a failure here does not fail the erasure.
 */
async function freeIdleReplicas(c: AppContext, { erasedLog }: Change): Promise<void> {
  if (erasedLog === undefined) return;
  await getCatalogDispatcher(c.env, nearestRegion(c.req.raw))
    .eraseReplicas(c.var.caller.tenant, erasedLog)
    .catch((error) => {
      // A Dispatcher of release 0.1 lacks the method.
      if (isMissingMethod(error)) return;
      log("warn", "dispatcher_unreachable", { problem: errorMessage(error) });
    });
}

/** Returns the id of the requested model. One that is no longer served may still have a datastore. */
async function findStoredModel(c: AppContext): Promise<string> {
  const name =
    validate(modelQuery, c.req.query()).model ?? (await readRequest(modelQuery, c.req.raw)).model;
  try {
    return (await findModel(c, name)).id;
  } catch (error) {
    if (name !== undefined && (await readStats(c, name)).tokens > 0) return name;
    throw error;
  }
}

async function readStats(c: AppContext, model: string): Promise<responses.DatastoreBody> {
  const { maxTokens, ...stats } = await getDatastore(c.env, c.var.caller.tenant, model).stats();
  return { object: "datastore", model, ...stats, max_tokens: maxTokens };
}
