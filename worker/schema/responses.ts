/** The response bodies of Outrider's own routes. Those of each API are under apis/. */
import { z } from "zod";
import { storedMessage } from "../apis/chat/messages.ts";
import { count, seconds } from "./fields.ts";

const files = z.object({ digest: z.string(), download_bytes: count });
export const model = z.object({
  id: z.string(),
  object: z.literal("model"),
  created: seconds,
  owned_by: z.string(),
  context_length: count,
  chat_template: z.boolean().optional().describe("Whether the model has one of its own."),
  drafter: files.extend({ id: z.string(), at_edge: z.boolean() }).optional(),
  split: files.optional(),
});
export const modelList = z.object({ object: z.literal("list"), data: z.array(model) });

export const session = z.object({
  id: z.string(),
  object: z.literal("session"),
  created_at: seconds,
  expires_at: seconds,
  messages: z.array(storedMessage),
  last_turn: z
    .object({ number: count, state: z.enum(["running", "completed", "failed"]) })
    .nullable(),
});
export const sessionToken = z.object({
  object: z.literal("session.token"),
  token: z.string(),
  session: z.string(),
  expires_at: seconds,
});
export const deletedSession = z.object({
  id: z.string(),
  object: z.literal("session.deleted"),
  deleted: z.literal(true),
});

export const ticket = z.object({
  object: z.literal("ticket"),
  ticket: z.string(),
  expires_at: seconds,
});

export const key = z.object({
  id: z.string(),
  object: z.literal("key"),
  tenant: z.string(),
  name: z.string().nullable(),
  created_at: seconds,
  revoked_at: seconds.nullable(),
});
export const createdKey = key.extend({ key: z.string().describe("It is shown only this once.") });
export const keyList = z.object({
  object: z.literal("list"),
  data: z.array(key),
  has_more: z.boolean(),
});

export const datastore = z.object({
  object: z.literal("datastore"),
  model: z.string(),
  tokens: count,
  documents: count,
  segments: count,
  bytes: count,
  max_tokens: count,
});
export const addedDocuments = datastore.extend({
  added: z.object({ documents: count, tokens: count }),
});
export const erasedDatastore = datastore.extend({ deleted: z.literal(true) });

export const health = z.object({ status: z.enum(["ok", "unavailable"]) });

export type ModelBody = z.infer<typeof model>;
export type KeyBody = z.infer<typeof key>;
export type SessionBody = z.infer<typeof session>;
export type DatastoreBody = z.infer<typeof datastore>;
