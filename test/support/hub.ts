import { createHash } from "node:crypto";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { basename, join } from "node:path";
import { scratch } from "./scratch.ts";

const COMMIT = "a".repeat(40);

/** A hub on loopback that serves one folder. `spoil` may change what it sends of the weights. */
export async function hub(t, folder) {
  const state = { spoil: undefined };
  const server = createServer(({ url, method }, response) => {
    if (url.startsWith("/api/models/")) {
      const siblings = readdirSync(folder).map((rfilename) => ({ rfilename }));
      return response.end(JSON.stringify({ sha: COMMIT, siblings }));
    }
    const path = join(folder, basename(url));
    if (!existsSync(path)) return response.writeHead(404).end();
    const bytes = readFileSync(path);
    const etag = `"${createHash("sha256").update(bytes).digest("hex")}"`;
    response.writeHead(200, {
      "x-repo-commit": COMMIT,
      "content-length": bytes.length,
      "x-linked-etag": etag,
      etag,
    });
    if (method === "GET" && url.endsWith(".safetensors") && state.spoil)
      state.spoil(response, bytes);
    else response.end(bytes);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  state.close = () => server.close().closeAllConnections();
  t.after(state.close);
  process.env.HF_ENDPOINT = `http://127.0.0.1:${server.address().port}`;
  process.env.HF_HUB_CACHE = scratch();
  return state;
}
