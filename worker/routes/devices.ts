/** What devices download, and their way to a backend in split mode. */
import { Hono } from "hono";
import { FILES_PATH, SPLIT_PATH } from "../../core/link/transport.ts";
import { RUNTIME_FOLDER } from "../../core/modes/draft-model/drafter-files.ts";
import { SPLIT_PROTOCOL } from "../../core/modes/staged/split-frames.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import { isFileName } from "../../core/util/file-name.ts";
import { backendFetch } from "../../durable-objects/common/backend-fetch.ts";
import { requireKey } from "../access/authenticate.ts";
import { listBackends } from "../catalog.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { openSplitSocket } from "../sockets/split-socket.ts";
import { requireUpgrade } from "../upgrade.ts";

type Serves = (model: ModelInfo, digest: string) => boolean;

const hasDrafter: Serves = ({ drafter }, digest) =>
  drafter !== undefined && [drafter.digest, RUNTIME_FOLDER].includes(digest);
const hasSplit: Serves = ({ split }, digest) => split?.digest === digest;

const FOREVER = "max-age=31536000, immutable";

export const devices = new Hono<AppEnv>();

devices.get("/drafters/:digest/:file", (c) => sendFile(c, "drafters", hasDrafter));
// These files are the target's own weights, so a session token is not enough.
devices.get("/split/:digest/:file", requireKey, (c) => sendFile(c, "split", hasSplit));

devices.get("/split/:digest", requireKey, async (c) => {
  requireUpgrade(c, SPLIT_PROTOCOL);
  const url = (await backendThat(c, hasSplit)) + SPLIT_PATH;
  return openSplitSocket(c, async () => {
    const response = await backendFetch(c.env, url, { upgrade: "websocket" }).catch(unreachable);
    return response.webSocket ?? unreachable();
  });
});

/** Each kind of file has cache keys of its own, so one route can never find the other's. */
async function sendFile(
  c: AppContext,
  kind: "drafters" | "split",
  serves: Serves,
): Promise<Response> {
  const parts = [c.req.param("digest")!, c.req.param("file")!];
  if (!parts.every(isFileName)) noSuchFile();
  const path = parts.join("/");
  const key = new URL(`/${kind}/${path}`, c.req.url).href;
  const cache = await caches.open("files");
  const cached = await cache.match(key);
  if (cached) return fileOf(cached, "private");

  const url = `${await backendThat(c, serves)}${FILES_PATH}/${path}`;
  const download = async (): Promise<Response> => {
    const response = await backendFetch(c.env, url).catch(unreachable);
    if (response.status === 404) noSuchFile();
    return response.ok ? response : unreachable();
  };
  const response = await download();
  // The cache has a download of its own: a shared one would pile up in memory behind a slow client.
  const stored = download().then((copy) => cache.put(key, fileOf(copy, "public")));
  c.executionCtx.waitUntil(stored.catch(() => {}));
  return fileOf(response, "private");
}

/** Only our own cache, which stands behind the key check, may share a file among callers. */
function fileOf({ body }: Response, audience: "public" | "private"): Response {
  const headers = {
    "content-type": "application/octet-stream",
    "cache-control": `${audience}, ${FOREVER}`,
  };
  return new Response(body, { headers });
}

async function backendThat(c: AppContext, serves: Serves): Promise<string> {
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
