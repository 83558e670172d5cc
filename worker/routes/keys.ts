/** The admin's routes, behind `outrider keys`. */
import { Hono } from "hono";
import { OutriderError } from "../../core/protocol/errors.ts";
import { keyStore } from "../../durable-objects/common/directory.ts";
import { log } from "../../durable-objects/common/env.ts";
import type { KeyRecord } from "../../durable-objects/keys/keys.ts";
import { createStoredKey, revokeStoredKey } from "../access/stored-keys.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { keyQuery, keyRequest } from "../schema/requests.ts";
import type { KeyBody } from "../schema/responses.ts";
import { readRequest, validate } from "../schema/validate.ts";

export const keys = new Hono<AppEnv>();

keys.post("/", async (c) => {
  const { tenant, name = null } = await readRequest(keyRequest, c.req.raw);
  const { key, record } = await createStoredKey(c, tenant, name);
  logChange(c, "key_created", record);
  return c.json({ ...toBody(record), key }, 200, { "cache-control": "no-store" });
});

keys.get("/", async (c) => {
  const { limit, ...filter } = validate(keyQuery, c.req.query());
  const records = await keyStore(c.env).list({ ...filter, limit: limit + 1 });
  if (!records) throw new OutriderError("invalid_request", "after: no key has this id.", "after");
  const data = records.slice(0, limit).map(toBody);
  return c.json({ object: "list", data, has_more: records.length > limit });
});

keys.delete("/:id", async (c) => {
  const record = await revokeStoredKey(c, c.req.param("id")!);
  if (!record) throw new OutriderError("not_found", "No stored key has this id.");
  logChange(c, "key_revoked", record);
  return c.json(toBody(record));
});

function logChange(c: AppContext, event: string, { id, tenant }: KeyRecord): void {
  log("info", event, { request_id: c.var.requestId, tenant, key_id: id });
}

function toBody({ id, tenant, name, createdAt, revokedAt }: KeyRecord): KeyBody {
  return {
    id,
    object: "key",
    tenant,
    name,
    created_at: Math.floor(createdAt / 1000),
    revoked_at: revokedAt && Math.floor(revokedAt / 1000),
  };
}
