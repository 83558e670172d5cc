import { Hono } from "hono";
import { whyNotAtEdge } from "../../core/modes/draft-model/drafter-files.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import { distinctModels, findModel, listBackends } from "../catalog/catalog.ts";
import type { AppEnv } from "../context.ts";
import * as responses from "../schema/responses.ts";
import { describeRoute } from "./openapi.ts";

export const models = new Hono<AppEnv>();

models.get(
  "/",
  describeRoute({ summary: "List the models that are ready", response: responses.modelList }),
  async (c) => {
    const ready = (await listBackends(c)).filter(({ isReady }) => isReady);
    return c.json({ object: "list", data: distinctModels(ready).map(renderModel) });
  },
);

models.get(
  "/:model{.+}",
  describeRoute({ summary: "Describe a model", response: responses.model }),
  async (c) => c.json(renderModel(await findModel(c, c.req.param("model")))),
);

function renderModel(model: ModelInfo): responses.ModelBody {
  const { id, contextLength, drafter, split } = model;
  return {
    id,
    object: "model",
    // OpenAI's schema requires this field, but a checkpoint does not say when it was made.
    created: 0,
    owned_by: "outrider",
    context_length: contextLength,
    chat_template: model.hasChatTemplate,
    drafter: drafter && {
      id: drafter.id,
      digest: drafter.digest,
      download_bytes: drafter.downloadBytes,
      at_edge: whyNotAtEdge(model) === undefined,
    },
    split: split && { digest: split.digest, download_bytes: split.downloadBytes },
  };
}
