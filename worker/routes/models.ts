import { Hono } from "hono";
import type { ModelInfo } from "../../core/link/frames.ts";
import { findModel, listBackends, modelsOf } from "../catalog.ts";
import type { AppEnv } from "../context.ts";
import type { ModelBody } from "../schema/responses.ts";

export const models = new Hono<AppEnv>();

models.get("/", async (c) => {
  const ready = (await listBackends(c)).filter(({ isReady }) => isReady);
  return c.json({ object: "list", data: modelsOf(ready).map(bodyOf) });
});

models.get("/:model{.+}", async (c) => c.json(bodyOf(await findModel(c, c.req.param("model")))));

/** A checkpoint does not say when it was made. */
function bodyOf({ id, contextLength }: ModelInfo): ModelBody {
  return { id, object: "model", created: 0, owned_by: "outrider", context_length: contextLength };
}
