/** Every route, behind the checks that it needs. */
import { Hono } from "hono";
import { methodNotAllowed } from "hono/method-not-allowed";
import { OutriderError } from "../core/protocol/errors.ts";
import { authenticate, requireAdmin, requireKey } from "./access/authenticate.ts";
import { allowOrigins, guardKeyless } from "./access/origins.ts";
import { limitRate } from "./access/rate-limit.ts";
import type { AppEnv } from "./context.ts";
import { errorResponse } from "./error-response.ts";
import { discardUnread } from "./json-body.ts";
import { logRequest } from "./request-log.ts";
import { completions } from "./routes/completions.ts";
import { datastore } from "./routes/datastore.ts";
import { devices } from "./routes/devices.ts";
import { keys } from "./routes/keys.ts";
import { models } from "./routes/models.ts";
import { health, metrics } from "./routes/operations.ts";
import { playground } from "./routes/playground.ts";
import { sessions } from "./routes/sessions.ts";
import { tickets } from "./routes/tickets.ts";
import { openApiDocument } from "./schema/openapi.ts";

export const app = new Hono<AppEnv>({ strict: false });

app.use(logRequest, discardUnread, guardKeyless, allowOrigins);
app.use(
  methodNotAllowed({
    app,
    onMethodNotAllowed(c, methods) {
      c.header("allow", methods.join(", "));
      const message = `This route takes ${methods.join(", ")}, not ${c.req.method}.`;
      return errorResponse(new OutriderError("method_not_allowed", message), c);
    },
  }),
);

app.route("/", playground);
app.on("GET", ["/healthz", "/health"], health);
app.get("/openapi.json", (c) => c.json(openApiDocument()));
app.get("/metrics", authenticate, requireKey, metrics);

app.use("/admin/*", requireAdmin);
app.route("/admin/keys", keys);

app.use("/v1/*", authenticate, limitRate);
app.route("/v1", completions);
app.route("/v1", devices);
app.route("/v1/models", models);
app.route("/v1/sessions", sessions);
app.route("/v1/tickets", tickets);
app.route("/v1/datastore", datastore);

app.notFound((c) => {
  const message = "There is no such route. /openapi.json lists them all.";
  return errorResponse(new OutriderError("not_found", message), c);
});
app.onError(errorResponse);
