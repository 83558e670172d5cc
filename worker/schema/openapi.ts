/** /openapi.json, made from the schemas that validate requests. */
import { z } from "zod";
import * as requests from "./requests.ts";
import * as responses from "./responses.ts";

interface Operation {
  summary: string;
  body?: z.ZodType;
  json?: z.ZodType;
  /** The data of each server-sent event. */
  events?: z.ZodType;
  query?: string[];
  header?: string;
  isPublic?: boolean;
  isSocket?: boolean;
}

const OPERATIONS: Record<string, Operation> = {
  "post /v1/completions": {
    summary: "Continue a prompt",
    header: "Idempotency-Key",
    body: requests.completionRequest,
    json: responses.completion,
    events: responses.completionChunk,
  },
  "post /v1/chat/completions": {
    summary: "Answer a conversation",
    header: "Idempotency-Key",
    body: requests.chatRequest,
    json: responses.chatCompletion,
    events: responses.chatChunk,
  },
  "get /v1/models": { summary: "List the models that are ready", json: responses.modelList },
  "get /v1/models/{model}": { summary: "Describe a model", json: responses.model },
  "post /v1/sessions": {
    summary: "Start a session",
    body: requests.sessionRequest,
    json: responses.session,
  },
  "get /v1/sessions/{id}": { summary: "Read a session's transcript", json: responses.session },
  "delete /v1/sessions/{id}": { summary: "Erase a session", json: responses.deletedSession },
  "get /v1/sessions/{id}/stream": {
    summary: "Stream the latest turn, or resume one",
    header: "Last-Event-ID",
    events: z.union([responses.chatChunk, responses.completionChunk]),
  },
  "post /v1/sessions/{id}/tokens": {
    summary: "Mint a short-lived token for this session",
    body: requests.tokenRequest,
    json: responses.sessionToken,
  },
  "get /v1/sessions/{id}/device": { summary: "Draft for this session", isSocket: true },
  "post /v1/tickets": {
    summary: "Get a one-use ticket that opens a socket",
    body: requests.ticketRequest,
    json: responses.ticket,
  },
  "get /v1/drafters/{digest}/{file}": { summary: "Download a draft model's file" },
  "get /v1/split/{digest}": { summary: "Run a model's middle layers", isSocket: true },
  "get /v1/split/{digest}/{file}": { summary: "Download a file of a model's two ends" },
  "post /v1/datastore/documents": {
    summary: "Add text to draft from",
    body: requests.documentsRequest,
    json: responses.addedDocuments,
  },
  "get /v1/datastore": {
    summary: "Size up a datastore",
    query: ["model"],
    json: responses.datastore,
  },
  "delete /v1/datastore": {
    summary: "Erase a datastore",
    query: ["model"],
    json: responses.erasedDatastore,
  },
  "post /admin/keys": {
    summary: "Create a tenant's key",
    body: requests.keyRequest,
    json: responses.createdKey,
  },
  "get /admin/keys": {
    summary: "List the stored keys, oldest first",
    query: ["tenant", "after", "limit"],
    json: responses.keyList,
  },
  "delete /admin/keys/{id}": { summary: "Revoke a key", json: responses.key },
  "get /healthz": {
    summary: "200 once a backend is ready",
    json: responses.health,
    isPublic: true,
  },
  "get /health": {
    summary: "The same, where tools made for vLLM and llama-server look",
    json: responses.health,
    isPublic: true,
  },
  "get /metrics": { summary: "The tenant's metrics, in Prometheus's text format" },
};

let document: object | undefined;

export function openApiDocument(): object {
  document ??= {
    openapi: "3.1.0",
    info: { title: "Outrider", version: "1" },
    security: [{ key: [] }],
    components: {
      securitySchemes: {
        key: { type: "http", scheme: "bearer" },
        admin: { type: "http", scheme: "bearer", description: "OUTRIDER_ADMIN_KEY" },
      },
    },
    paths: paths(),
  };
  return document;
}

function paths(): object {
  const all: Record<string, object> = {};
  for (const [route, operation] of Object.entries(OPERATIONS)) {
    const [method, path] = route.split(" ") as [string, string];
    all[path] = { ...all[path], [method]: describe(path, operation) };
  }
  return all;
}

function describe(path: string, operation: Operation): object {
  const { summary, body, json, events, query = [], header, isPublic, isSocket } = operation;
  const inPath = [...path.matchAll(/\{(\w+)\}/g)].map(([, name]) => ["path", name]);
  const parameters = [...inPath, ...query.map((name) => ["query", name]), ["header", header]]
    .filter(([, name]) => name)
    .map(([place, name]) => ({
      name,
      in: place,
      required: place === "path",
      schema: { type: "string" },
    }));
  const content = { "application/json": media(json), "text/event-stream": media(events) };
  return {
    summary,
    parameters,
    security: isPublic ? [] : path.startsWith("/admin/") ? [{ admin: [] }] : undefined,
    requestBody: body && { content: { "application/json": media(body) } },
    responses: {
      ...(isSocket
        ? { 101: { description: "A WebSocket" } }
        : { 200: { description: "Success", content } }),
      default: {
        description: "An error",
        content: { "application/json": media(responses.errorBody) },
      },
    },
  };
}

function media(schema: z.ZodType | undefined): object | undefined {
  return schema && { schema: z.toJSONSchema(schema, { io: "input", unrepresentable: "any" }) };
}
