/** The routes for devices: model downloads, and the socket to a backend in split mode. */

import { Hono } from "hono";
import { FILES_PATH, SPLIT_PATH } from "../../core/link/transport.ts";
import { RUNTIME_FOLDER } from "../../core/modes/draft-model/drafter-files.ts";
import { SPLIT_PROTOCOL } from "../../core/modes/staged/split-frames.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import { isFileName } from "../../core/util/file-name.ts";
import { backendFetch } from "../../durable-objects/common/backend-fetch.ts";
import { listBackends } from "../catalog/catalog.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { requireKey } from "../middleware/authenticate.ts";
import { openSplitSocket } from "../sockets/split-socket.ts";
import { requireUpgrade } from "../util/upgrade.ts";
import { describeRoute } from "./openapi.ts";

type Serves = (model: ModelInfo, digest: string) => boolean;

const hasDrafter: Serves = ({ drafter }, digest) =>
  drafter !== undefined && [drafter.digest, RUNTIME_FOLDER].includes(digest);
const hasSplit: Serves = ({ split }, digest) => split?.digest === digest;

const CACHE_FOREVER = "max-age=31536000, immutable";

export const devices = new Hono<AppEnv>();

devices.get(
  "/drafters/:digest/:file",
  describeRoute({ summary: "Download a draft model's file" }),
  (c) => sendFile(c, "drafters", hasDrafter),
);

devices.get(
  "/split/:digest",
  describeRoute({ summary: "Run a model's middle layers", isSocket: true }),
  requireKey,
  async (c) => {
    requireUpgrade(c, SPLIT_PROTOCOL);
    const url = (await pickBackend(c, hasSplit)) + SPLIT_PATH;
    return openSplitSocket(c, async () => {
      const response = await backendFetch(c.env, url, { upgrade: "websocket" }).catch(unreachable);
      return response.webSocket ?? unreachable();
    });
  },
);

// These files are the target's own weights, so a session token is not enough.
devices.get(
  "/split/:digest/:file",
  describeRoute({ summary: "Download a file of a model's two ends" }),
  requireKey,
  (c) => sendFile(c, "split", hasSplit),
);

/**
 * Serves a model file from the edge's cache, or else from a backend. Each kind of file has its own
 * cache keys, so a session token cannot fetch a split model's weights through the drafters route.
 */
async function sendFile(
  c: AppContext,
  kind: "drafters" | "split",
  serves: Serves,
): Promise<Response> {
  const segments = [c.req.param("digest")!, c.req.param("file")!];
  if (!segments.every(isFileName)) noSuchFile();
  const path = segments.join("/");
  const key = new URL(`/${kind}/${path}`, c.req.url).href;
  const cache = await caches.open("files");
  const cached = await cache.match(key);
  if (cached) return toFileResponse(cached, "private");

  const url = `${await pickBackend(c, serves)}${FILES_PATH}/${path}`;
  const download = async (): Promise<Response> => {
    const response = await backendFetch(c.env, url).catch(unreachable);
    if (response.status === 404) noSuchFile();
    return response.ok ? response : unreachable();
  };
  const response = await download();
  // The cache downloads its own copy. Teeing one download would buffer it in memory for a slow client.
  const stored = download().then((copy) => cache.put(key, toFileResponse(copy, "public")));
  c.executionCtx.waitUntil(stored.catch(() => {}));
  return toFileResponse(response, "private");
}

/** Only the copy in our own cache is `public`, because that cache is read after the key check. */
function toFileResponse({ body }: Response, audience: "public" | "private"): Response {
  const headers = {
    "content-type": "application/octet-stream",
    "cache-control": `${audience}, ${CACHE_FOREVER}`,
  };
  return new Response(body, { headers });
}

/** Returns the URL of a random ready backend that has the requested digest. */
async function pickBackend(c: AppContext, serves: Serves): Promise<string> {
  const digest = c.req.param("digest")!;
  const all = (await listBackends(c)).filter(({ model }) => model && serves(model, digest));
  if (all.length === 0)
    throw new OutriderError("not_found", "No backend has this digest. /v1/models lists them.");
  const ready = all.filter(({ isReady }) => isReady);
  return ready[Math.floor(Math.random() * ready.length)]?.url ?? unreachable();
}

function noSuchFile(): never {
  throw new OutriderError("not_found", "There is no such file.");
}

function unreachable(): never {
  throw new OutriderError("no_backend", "The backend that has this digest cannot be reached.");
}
