import { Hono } from "hono";
import { whyNotAtEdge } from "../../core/modes/draft-model/drafter-files.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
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
function bodyOf(model: ModelInfo): ModelBody {
  const { id, contextLength, drafter, split } = model;
  return {
    ...{ id, object: "model", created: 0, owned_by: "outrider", context_length: contextLength },
    drafter: drafter && {
      ...{ id: drafter.id, digest: drafter.digest, download_bytes: drafter.downloadBytes },
      at_edge: whyNotAtEdge(model) === undefined,
    },
    split: split && { digest: split.digest, download_bytes: split.downloadBytes },
  };
}
