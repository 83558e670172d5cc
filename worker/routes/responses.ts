/** Reads and erases stored responses. routes/generation.ts creates them. */
import { Hono } from "hono";
import { z } from "zod";
import type { Reply } from "../apis/adapter.ts";
import { renderFailed, renderInProgress } from "../apis/responses/render.ts";
import { deletedResponse, response } from "../apis/responses/schema.ts";
import type { AppEnv } from "../context.ts";
import { openTurn, respond } from "../generation/respond.ts";
import { ResponseStore } from "../generation/stored-responses.ts";
import { unsupported } from "../schema/fields.ts";
import { validate } from "../schema/validate.ts";
import { describeRoute } from "./openapi.ts";

const readQuery = z.object({ stream: unsupported("false") });

export const responses = new Hono<AppEnv>();

responses.get("/:id", describeRoute({ summary: "Read a stored response", response }), async (c) => {
  validate(readQuery, c.req.query());
  const id = c.req.param("id")!;
  const turn = await new ResponseStore(c).find(id);
  const reply: Reply = JSON.parse(turn.reply);
  if (turn.state === "completed") return respond(c, reply, await openTurn(c, id, turn), false);
  if (turn.state === "running") return c.json(renderInProgress(reply) as object);
  const message = "The response ended with an error, which its stream reported.";
  return c.json(renderFailed(reply, { code: "internal_error", message }) as object);
});

responses.delete(
  "/:id",
  describeRoute({ summary: "Stop a stored response, and erase it", response: deletedResponse }),
  async (c) => {
    const id = c.req.param("id")!;
    await new ResponseStore(c).delete(id);
    return c.json({ id, object: "response.deleted", deleted: true });
  },
);
