import { Hono } from "hono";
import { OutriderError, unwrap } from "../../core/errors.ts";
import { DEVICE_PROTOCOL } from "../../core/link/device-frames.ts";
import { settingsOf } from "../../core/settings.ts";
import { sessionOf } from "../../durable-objects/directory.ts";
import { noSuchSession, type SessionView } from "../../durable-objects/session/session.ts";
import { checkScope, requireKey } from "../access/authenticate.ts";
import { mintToken } from "../access/session-token.ts";
import { parseEventId } from "../completions/event-stream.ts";
import { respondWithTurn } from "../completions/respond.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { randomId } from "../crypto.ts";
import { sessionRequest, tokenRequest } from "../schema/requests.ts";
import type { SessionBody } from "../schema/responses.ts";
import { readRequest } from "../schema/validate.ts";
import { requireUpgrade } from "../upgrade.ts";

export const sessions = new Hono<AppEnv>();

sessions.post("/", requireKey, async (c) => {
  const longest = settingsOf(c.env).OUTRIDER_SESSION_TTL_SECONDS;
  const { ttl_seconds = longest } = await readRequest(sessionRequest, c.req.raw);
  if (ttl_seconds > longest) {
    const message = `ttl_seconds: this server allows ${longest} at most.`;
    throw new OutriderError("invalid_request", message, "ttl_seconds");
  }
  const id = randomId("sess_");
  return c.json(bodyOf(id, await callerSession(c, id).create(1000 * ttl_seconds)));
});

sessions.get("/:id", async (c) => {
  const id = c.req.param("id")!;
  return c.json(bodyOf(id, unwrap(await callerSession(c, id).view())));
});

sessions.delete("/:id", requireKey, async (c) => {
  const id = c.req.param("id")!;
  unwrap(await callerSession(c, id).delete());
  return c.json({ id, object: "session.deleted", deleted: true });
});

sessions.get("/:id/stream", async (c) => {
  const id = c.req.param("id")!;
  const header = c.req.header("last-event-id");
  const last = parseEventId(header ?? "");
  if (header && !last) {
    throw new OutriderError("invalid_request", "Last-Event-ID is not the id of an event.");
  }
  const turn = unwrap(await callerSession(c, id).find(last?.turn));
  return respondWithTurn(c, id, turn, true, last?.chunk);
});

sessions.get("/:id/device", async (c) => {
  const session = callerSession(c, c.req.param("id")!);
  unwrap(await session.view());
  requireUpgrade(c, DEVICE_PROTOCOL);
  return session.fetch(c.req.url, { headers: { upgrade: "websocket" } });
});

sessions.post("/:id/tokens", requireKey, async (c) => {
  const id = c.req.param("id")!;
  const { ttl_seconds } = await readRequest(tokenRequest, c.req.raw);
  unwrap(await callerSession(c, id).view());
  const expiresAt = Math.ceil(Date.now() / 1000) + ttl_seconds;
  const token = await mintToken(c.var.caller, id, expiresAt);
  return c.json({ object: "session.token", token, session: id, expires_at: expiresAt });
});

/** Another tenant's id names a different object, and so is as unknown as any other. */
export function callerSession(c: AppContext, id: string): ReturnType<typeof sessionOf> {
  checkScope(c, id);
  if (!/^sess_[0-9a-f]{32}$/.test(id)) throw noSuchSession();
  return sessionOf(c.env, c.var.caller.tenant, id);
}

function bodyOf(id: string, view: SessionView): SessionBody {
  return {
    id,
    object: "session",
    created_at: Math.floor(view.createdAt / 1000),
    expires_at: Math.floor(view.expiresAt / 1000),
    messages: view.messages,
    last_turn: view.latest ?? null,
  };
}
