import { Hono } from "hono";
import { issueTicket } from "../access/ticket.ts";
import type { AppEnv } from "../context.ts";
import { ticketRequest } from "../schema/requests.ts";
import * as responses from "../schema/responses.ts";
import { readRequest } from "../schema/validate.ts";
import { describeRoute } from "./openapi.ts";

export const tickets = new Hono<AppEnv>();

// Any caller may ask: a ticket inherits its caller's scope, and the socket's route checks that.
tickets.post(
  "/",
  describeRoute({
    summary: "Get a one-use ticket that opens a socket",
    request: ticketRequest,
    response: responses.ticket,
  }),
  async (c) => {
    const { path } = await readRequest(ticketRequest, c.req.raw);
    const { ticket, expiresAt } = await issueTicket(c, path);
    return c.json({ object: "ticket", ticket, expires_at: expiresAt });
  },
);
