/** The request bodies and queries of Outrider's own routes. Those of each API are under apis/. */
import { z } from "zod";
import { tenantName } from "../../core/config/settings.ts";
import { group, ignored, list, optional, text, withDefault } from "./fields.ts";

/** The most choices in one request to any API: `n` times the number of prompts. */
export const MAX_CHOICES = 128;
const MAX_DOCUMENTS = 10_000;

export const modelName = optional(text.max(256).describe("Optional where the pool has one model."));

export const modelQuery = z.object({ model: modelName });

export const sessionRequest = z.strictObject({
  model: ignored,
  ttl_seconds: optional(z.int().min(1).describe("How long the session outlives its last turn.")),
});

export const tokenRequest = z.strictObject({
  ttl_seconds: withDefault(z.int().min(1).max(3600), 600),
  speculation: group({
    learn: optional(z.boolean().describe("Overrides what the token's holder sends.")),
  }),
  cache_salt: optional(text.max(256).describe("Overrides what the token's holder sends.")),
});

export const ticketRequest = z.strictObject({
  path: z
    .string()
    .regex(/^\/v1\/(sessions\/\w{1,64}\/device|split\/\w{1,128})$/, "expected a socket's path"),
});

export const keyRequest = z.strictObject({
  tenant: tenantName,
  name: optional(text.regex(/^\P{Cc}{1,128}$/u, "expected 1 to 128 characters, on one line")),
});

export const keyQuery = z.strictObject({
  tenant: tenantName.optional(),
  after: z.string().max(64).optional(),
  limit: z.coerce.number().int().min(1).max(1000).default(100),
});

export const documentsRequest = z.strictObject({
  model: modelName,
  documents: list(text, 0, MAX_DOCUMENTS),
});
