import { Hono } from "hono";
import { issueTicket } from "../access/ticket.ts";
import type { AppEnv } from "../context.ts";
import { ticketRequest } from "../schema/requests.ts";
import { readRequest } from "../schema/validate.ts";

/** A ticket has its caller's scope, which the socket's own route checks. */
export const tickets = new Hono<AppEnv>().post("/", async (c) => {
  const { path } = await readRequest(ticketRequest, c.req.raw);
  const { ticket, expiresAt } = await issueTicket(c, path);
  return c.json({ object: "ticket", ticket, expires_at: expiresAt });
});
