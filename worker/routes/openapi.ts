/** Builds /openapi.json from the app's own routes, and from the schemas that validate requests. */
import type { MiddlewareHandler } from "hono";
import { z } from "zod";
import { errorBody } from "../apis/openai/errors.ts";
import type { AppEnv } from "../context.ts";

/** What /openapi.json says about one route. */
export interface RouteDescription {
  summary: string;
  /** The JSON body of the request. */
  request?: z.ZodType;
  /** The JSON body of a successful response. */
  response?: z.ZodType;
  /** The data of each server-sent event. */
  chunk?: z.ZodType;
  /** The JSON body of an error. Default: OpenAI's error object. */
  error?: z.ZodType;
  query?: z.ZodObject;
  /** The name of an optional request header. */
  header?: string;
  /** Whether the route needs no key. */
  isPublic?: boolean;
  isSocket?: boolean;
}

/** An entry of Hono's `app.routes`, which has one for each handler of each route. */
interface RouteEntry {
  method: string;
  path: string;
  handler: object;
}

interface Operation extends RouteDescription {
  method: string;
  path: string;
}

const descriptions = new WeakMap<object, RouteDescription>();

/**
 * Attaches a description to the route that it is passed to. It does nothing to a request.
 *
 * @example
 * models.get("/", describeRoute({ summary: "List the models", response: modelList }), handler);
 */
export function describeRoute(description: RouteDescription): MiddlewareHandler<AppEnv> {
  const marker: MiddlewareHandler<AppEnv> = (_, next) => next();
  descriptions.set(marker, description);
  return marker;
}

/**
 * Returns a function that gives the OpenAPI document of these routes. The document is built on first
 * use, to keep an isolate's start fast. A route with no description throws at once, so that the
 * worker cannot serve a route that the document leaves out.
 */
export function documentRoutes(routes: readonly RouteEntry[]): () => object {
  const operations = listOperations(routes);
  let document: object | undefined;
  return () => {
    document ??= buildDocument(operations);
    return document;
  };
}

function listOperations(routes: readonly RouteEntry[]): Operation[] {
  // `app.use` registers middleware under the method ALL.
  const served = routes.filter(({ method }) => method !== "ALL");
  const byRoute = Map.groupBy(served, ({ method, path }) => `${method} ${path}`);
  return Array.from(byRoute, ([route, entries]) => {
    const description = entries.map(({ handler }) => descriptions.get(handler)).find(Boolean);
    if (!description) throw new Error(`${route} has no description: give it a describeRoute().`);
    const { method, path } = entries[0]!;
    // Hono writes a parameter as `:name` or `:name{pattern}`, and OpenAPI as `{name}`.
    const template = path.replaceAll(/:(\w+)(\{[^}]*\})?/g, "{$1}");
    return { ...description, method: method.toLowerCase(), path: template };
  });
}

function buildDocument(operations: Operation[]): object {
  const paths: Record<string, object> = {};
  for (const operation of operations) {
    const { method, path } = operation;
    paths[path] = { ...paths[path], [method]: renderOperation(operation) };
  }
  return {
    openapi: "3.1.0",
    info: { title: "Outrider", version: "1" },
    security: [{ key: [] }],
    components: {
      securitySchemes: {
        key: { type: "http", scheme: "bearer" },
        admin: { type: "http", scheme: "bearer", description: "OUTRIDER_ADMIN_KEY" },
      },
    },
    paths,
  };
}

function renderOperation(operation: Operation): object {
  const { path, summary, request, response, chunk, error = errorBody } = operation;
  const content = { "application/json": media(response), "text/event-stream": media(chunk) };
  return {
    summary,
    parameters: renderParameters(operation),
    security: operation.isPublic ? [] : path.startsWith("/admin/") ? [{ admin: [] }] : undefined,
    requestBody: request && { content: { "application/json": media(request) } },
    responses: {
      ...(operation.isSocket
        ? { 101: { description: "A WebSocket" } }
        : { 200: { description: "Success", content } }),
      default: { description: "An error", content: { "application/json": media(error) } },
    },
  };
}

function renderParameters({ path, query, header }: Operation): object[] {
  const namesByPlace = {
    path: Array.from(path.matchAll(/\{(\w+)\}/g), ([, name]) => name),
    query: Object.keys(query?.shape ?? {}),
    header: header ? [header] : [],
  };
  return Object.entries(namesByPlace).flatMap(([place, names]) =>
    names.map((name) => ({
      name,
      in: place,
      required: place === "path",
      schema: { type: "string" },
    })),
  );
}

function media(schema: z.ZodType | undefined): object | undefined {
  return schema && { schema: z.toJSONSchema(schema, { io: "input", unrepresentable: "any" }) };
}
