/** Every route, behind the middleware that it needs. */
import { Hono } from "hono";
import { methodNotAllowed } from "hono/method-not-allowed";
import { OutriderError } from "../core/protocol/errors.ts";
import type { AppEnv } from "./context.ts";
import { authenticate, requireAdmin } from "./middleware/authenticate.ts";
import { discardUnread } from "./middleware/discard-unread.ts";
import { errorResponse } from "./middleware/error-response.ts";
import { allowOrigins, guardKeyless } from "./middleware/origins.ts";
import { limitRate } from "./middleware/rate-limit.ts";
import { logRequest } from "./middleware/request-log.ts";
import { datastore } from "./routes/datastore.ts";
import { devices } from "./routes/devices.ts";
import { generation } from "./routes/generation.ts";
import { keys } from "./routes/keys.ts";
import { models } from "./routes/models.ts";
import { monitoring } from "./routes/monitoring.ts";
import { documentRoutes } from "./routes/openapi.ts";
import { playground } from "./routes/playground.ts";
import { responses } from "./routes/responses.ts";
import { sessions } from "./routes/sessions.ts";
import { tickets } from "./routes/tickets.ts";
import { tokenizer } from "./routes/tokenizer.ts";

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

for (const path of ["/v1/*", "/tokenize", "/detokenize", "/tokenizer_info"]) {
  app.use(path, authenticate, limitRate);
}
app.route("/", generation);
app.route("/", tokenizer);
app.route("/v1/responses", responses);
app.route("/v1/models", models);
app.route("/v1/sessions", sessions);
app.route("/v1/tickets", tickets);
app.route("/v1", devices);
app.route("/v1/datastore", datastore);

app.use("/admin/*", requireAdmin);
app.route("/admin/keys", keys);

app.route("/", monitoring);

// The document lists every route above. It leaves out only itself and the playground's files.
const openApiDocument = documentRoutes(app.routes);
app.get("/openapi.json", (c) => c.json(openApiDocument()));
app.route("/", playground);

app.notFound((c) => {
  // A base URL that lacks /v1, or has it where the client adds its own, is the usual cause.
  const { path } = c.req;
  const meant = [`/v1${path}`, path.replace(/^\/v1/, "")].find((candidate) =>
    app.routes.some((route) => route.path === candidate && route.method !== "ALL"),
  );
  const hint = meant
    ? `Use ${meant}: check the client's base URL.`
    : "/openapi.json lists them all.";
  const message = `There is no such route. ${hint}`;
  return errorResponse(new OutriderError("not_found", message), c);
});
app.onError(errorResponse);
