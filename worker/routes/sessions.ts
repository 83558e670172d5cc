import { Hono } from "hono";
import { z } from "zod";
import { readSettings } from "../../core/config/settings.ts";
import { DEVICE_PROTOCOL } from "../../core/modes/device/device-frames.ts";
import { OutriderError, unwrap } from "../../core/protocol/errors.ts";
import { getSession } from "../../durable-objects/common/directory.ts";
import {
  noSuchSession,
  type Session,
  type SessionView,
} from "../../durable-objects/session/session.ts";
import { applyFixedFields, mintToken } from "../access/session-token.ts";
import { renderMessage } from "../apis/chat/messages.ts";
import { chatChunk } from "../apis/chat/schema.ts";
import { completionChunk } from "../apis/completions/schema.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { parseEventId } from "../generation/event-stream.ts";
import { respondWithTurn } from "../generation/respond.ts";
import { checkScope, requireKey } from "../middleware/authenticate.ts";
import { sessionRequest, tokenRequest } from "../schema/requests.ts";
import * as responses from "../schema/responses.ts";
import { readRequest } from "../schema/validate.ts";
import { proxySocket } from "../sockets/proxy.ts";
import { randomId } from "../util/crypto.ts";
import { requireUpgrade } from "../util/upgrade.ts";
import { describeRoute } from "./openapi.ts";

export const sessions = new Hono<AppEnv>();

sessions.post(
  "/",
  describeRoute({
    summary: "Start a session",
    request: sessionRequest,
    response: responses.session,
  }),
  requireKey,
  async (c) => {
    const maxTtl = readSettings(c.env).OUTRIDER_SESSION_TTL_SECONDS;
    const { ttl_seconds = maxTtl } = await readRequest(sessionRequest, c.req.raw);
    if (ttl_seconds > maxTtl) {
      const message = `ttl_seconds: this server allows ${maxTtl} at most.`;
      throw new OutriderError("invalid_request", message, "ttl_seconds");
    }
    const id = randomId("sess_");
    return c.json(renderSession(id, await callerSession(c, id).create(1000 * ttl_seconds)));
  },
);

sessions.get(
  "/:id",
  describeRoute({ summary: "Read a session's transcript", response: responses.session }),
  async (c) => {
    const id = c.req.param("id")!;
    return c.json(renderSession(id, unwrap(await callerSession(c, id).view())));
  },
);

sessions.delete(
  "/:id",
  describeRoute({ summary: "Erase a session", response: responses.deletedSession }),
  requireKey,
  async (c) => {
    const id = c.req.param("id")!;
    unwrap(await callerSession(c, id).delete());
    return c.json({ id, object: "session.deleted", deleted: true });
  },
);

sessions.get(
  "/:id/stream",
  describeRoute({
    summary: "Stream the latest turn, or resume one",
    header: "Last-Event-ID",
    chunk: z.union([completionChunk, chatChunk]),
  }),
  async (c) => {
    const id = c.req.param("id")!;
    const header = c.req.header("last-event-id");
    const last = parseEventId(header ?? "");
    if (header && !last) {
      throw new OutriderError("invalid_request", "Last-Event-ID is not the id of an event.");
    }
    const turn = unwrap(await callerSession(c, id).find(last?.turn));
    return respondWithTurn(c, id, turn, true, last?.chunk);
  },
);

sessions.post(
  "/:id/tokens",
  describeRoute({
    summary: "Mint a short-lived token for this session",
    request: tokenRequest,
    response: responses.sessionToken,
  }),
  requireKey,
  async (c) => {
    const id = c.req.param("id")!;
    const { ttl_seconds, speculation, cache_salt } = await readRequest(tokenRequest, c.req.raw);
    unwrap(await callerSession(c, id).view({ withMessages: false }));
    const expiresAt = Math.ceil(Date.now() / 1000) + ttl_seconds;
    const fixed = { learn: speculation.learn, cacheSalt: cache_salt };
    const token = await mintToken({ ...c.var.caller, session: id, expiresAt, fixed });
    return c.json({ object: "session.token", token, session: id, expires_at: expiresAt });
  },
);

sessions.get(
  "/:id/device",
  describeRoute({ summary: "Draft for this session", isSocket: true }),
  async (c) => {
    const session = callerSession(c, c.req.param("id")!);
    unwrap(await session.view({ withMessages: false }));
    requireUpgrade(c, DEVICE_PROTOCOL);
    const upstream = await session.openDeviceSocket();
    return proxySocket(c, upstream, { protocol: DEVICE_PROTOCOL });
  },
);

interface CallerSession extends Pick<Session, "create" | "view" | "delete" | "find" | "begin"> {
  openDeviceSocket(): Promise<WebSocket>;
}

/**
 * Returns a session's Durable Object, restricted to what the caller may do. Every API starts its turns
 * through this, so the fields that a session token fixes are always applied. The object's name includes
 * the tenant, so another tenant's session id is simply not found.
 */
export function callerSession(c: AppContext, id: string): CallerSession {
  checkScope(c, id);
  if (!/^sess_[0-9a-f]{32}$/.test(id)) throw noSuchSession();
  const { caller } = c.var;
  const stub = getSession(c.env, caller.tenant, id);
  return {
    create: (ttlMs) => stub.create(ttlMs),
    view: (options) => stub.view(options),
    delete: () => stub.delete(),
    find: (number) => stub.find(number),
    begin: (request, key, digest) =>
      stub.begin({ ...request, job: applyFixedFields(caller, request.job) }, key, digest),
    async openDeviceSocket() {
      const init = { headers: { upgrade: "websocket" } };
      return (await stub.fetch("http://session/device", init)).webSocket!;
    },
  };
}

function renderSession(id: string, view: SessionView): responses.SessionBody {
  return {
    id,
    object: "session",
    created_at: Math.floor(view.createdAt / 1000),
    expires_at: Math.floor(view.expiresAt / 1000),
    messages: view.messages.map(renderMessage),
    last_turn: view.latest ?? null,
  };
}
