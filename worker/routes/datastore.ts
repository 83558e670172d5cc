import { Hono } from "hono";
import { z } from "zod";
import { OutriderError, unwrap } from "../../core/protocol/errors.ts";
import { batchTexts, piecesOf } from "../../core/text/text-pieces.ts";
import { sum } from "../../core/util/statistics.ts";
import { dispatcherFor, getDatastore } from "../../durable-objects/common/directory.ts";
import { type Change, notifyDispatchers } from "../../durable-objects/datastore/notify.ts";
import { requireKey } from "../access/authenticate.ts";
import { findModel } from "../catalog.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { nearestRegion } from "../region.ts";
import { documentsRequest, modelName } from "../schema/requests.ts";
import type { DatastoreBody } from "../schema/responses.ts";
import { readRequest, validate } from "../schema/validate.ts";

/** A prompt that arrives meanwhile waits for no more text than this to be tokenized. */
const BATCH_LENGTH = 2 ** 17;
const modelField = z.object({ model: modelName });

export const datastore = new Hono<AppEnv>().use(requireKey);

datastore.post("/documents", async (c) => {
  const request = await readRequest(documentsRequest, c.req.raw);
  const { id: model } = await findModel(c, request.model);
  const { tenant } = c.var.caller;
  const dispatcher = dispatcherFor(c.env, {
    model,
    region: nearestRegion(c.req.raw),
    affinity: tenant,
  });
  const pieces = request.documents.flatMap((document) => piecesOf(document, BATCH_LENGTH));

  // Nothing is stored until all is tokenized, so a request that fails there can be sent again.
  const documents: Uint32Array[] = [];
  for (const batch of batchTexts(pieces, BATCH_LENGTH)) {
    documents.push(...unwrap(await dispatcher.tokenize(model, batch)));
  }
  const change = await getDatastore(c.env, tenant, model).append(documents);
  if (change) await announce(c, model, change);
  const added = { documents: documents.length, tokens: sum(documents.map((one) => one.length)) };
  return c.json({ ...(await describe(c, model)), added });
});

datastore.get("/", async (c) => c.json(await describe(c, await storedModel(c))));

datastore.delete("/", async (c) => {
  const model = await storedModel(c);
  // A Datastore of release 0.1 tells the Dispatchers itself, and returns whether they confirmed.
  const erased = await getDatastore(c.env, c.var.caller.tenant, model).erase(true);
  if (!(typeof erased === "boolean" ? erased : await announce(c, model, erased))) {
    const message = "Storage is erased, but a Dispatcher has yet to drop its copy. Try again.";
    throw new OutriderError("sequence_lost", message);
  }
  return c.json({ ...(await describe(c, model)), deleted: true });
});

/** Resolves to whether every Dispatcher with a copy has heard of the change. */
async function announce(c: AppContext, model: string, change: Change): Promise<boolean> {
  const { isConfirmed, gone } = await notifyDispatchers(c.env, change);
  const store = getDatastore(c.env, c.var.caller.tenant, model);
  // The change has been made. If this call fails, those Dispatchers are only told once more.
  if (gone.length > 0) await store.unsubscribe(gone, change.at).catch(() => {});
  return isConfirmed;
}

/** A model that the pool no longer serves may still have a datastore, under its full id. */
async function storedModel(c: AppContext): Promise<string> {
  const name =
    validate(modelField, c.req.query()).model ?? (await readRequest(modelField, c.req.raw)).model;
  try {
    return (await findModel(c, name)).id;
  } catch (error) {
    if (name !== undefined && (await describe(c, name)).tokens > 0) return name;
    throw error;
  }
}

async function describe(c: AppContext, model: string): Promise<DatastoreBody> {
  const { maxTokens, ...stats } = await getDatastore(c.env, c.var.caller.tenant, model).stats();
  return { object: "datastore", model, ...stats, max_tokens: maxTokens };
}
