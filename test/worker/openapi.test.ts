import assert from "node:assert/strict";
import { test } from "node:test";
import { Hono } from "hono";
import { describeRoute, documentRoutes } from "../../worker/routes/openapi.ts";

const handler = (c) => c.text("");

test("the document has the app's routes, with their parameters, and no middleware", () => {
  const files = new Hono()
    .get("/:name{.+}", describeRoute({ summary: "Read" }), handler)
    .delete("/:name{.+}", describeRoute({ summary: "Erase" }), handler);
  const app = new Hono().use("/v1/*", (_, next) => next()).route("/v1/files", files);
  const { paths } = documentRoutes(app.routes)();
  assert.deepEqual(Object.keys(paths), ["/v1/files/{name}"]);
  const { get, delete: erase } = paths["/v1/files/{name}"];
  assert.deepEqual([get.summary, erase.summary], ["Read", "Erase"]);
  assert.deepEqual(get.parameters, [
    { name: "name", in: "path", required: true, schema: { type: "string" } },
  ]);
});

test("a route with no description is refused by name", () => {
  const app = new Hono().get("/a", describeRoute({ summary: "A" }), handler).post("/a", handler);
  assert.throws(() => documentRoutes(app.routes), /POST \/a has no description/);
});
