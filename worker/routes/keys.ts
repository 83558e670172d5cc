/** The admin routes that manage stored keys. `outrider keys` calls them. */

import { Hono } from "hono";
import { OutriderError } from "../../core/protocol/errors.ts";
import { getKeys } from "../../durable-objects/common/directory.ts";
import { log } from "../../durable-objects/common/env.ts";
import type { KeyRecord } from "../../durable-objects/keys/keys.ts";
import { createStoredKey, revokeStoredKey } from "../access/stored-keys.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { keyQuery, keyRequest } from "../schema/requests.ts";
import * as responses from "../schema/responses.ts";
import { readRequest, validate } from "../schema/validate.ts";
import { describeRoute } from "./openapi.ts";

export const keys = new Hono<AppEnv>();

keys.post(
  "/",
  describeRoute({
    summary: "Create a tenant's key",
    request: keyRequest,
    response: responses.createdKey,
  }),
  async (c) => {
    const { tenant, name = null } = await readRequest(keyRequest, c.req.raw);
    const { key, record } = await createStoredKey(c, tenant, name);
    logChange(c, "key_created", record);
    return c.json({ ...renderKey(record), key }, 200, { "cache-control": "no-store" });
  },
);

keys.get(
  "/",
  describeRoute({
    summary: "List the stored keys, oldest first",
    query: keyQuery,
    response: responses.keyList,
  }),
  async (c) => {
    const { limit, ...filter } = validate(keyQuery, c.req.query());
    const records = await getKeys(c.env).list({ ...filter, limit: limit + 1 });
    if (!records) throw new OutriderError("invalid_request", "after: no key has this id.", "after");
    const data = records.slice(0, limit).map(renderKey);
    return c.json({ object: "list", data, has_more: records.length > limit });
  },
);

keys.delete(
  "/:id",
  describeRoute({ summary: "Revoke a key", response: responses.key }),
  async (c) => {
    const record = await revokeStoredKey(c, c.req.param("id")!);
    if (!record) throw new OutriderError("not_found", "No stored key has this id.");
    logChange(c, "key_revoked", record);
    return c.json(renderKey(record));
  },
);

function logChange(c: AppContext, event: string, { id, tenant }: KeyRecord): void {
  log("info", event, { request_id: c.var.requestId, tenant, key_id: id });
}

function renderKey({ id, tenant, name, createdAt, revokedAt }: KeyRecord): responses.KeyBody {
  return {
    id,
    object: "key",
    tenant,
    name,
    created_at: Math.floor(createdAt / 1000),
    revoked_at: revokedAt && Math.floor(revokedAt / 1000),
  };
}
