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
  const server = createServer(({ url, method, headers }, response) => {
    if (url.startsWith("/api/models/")) {
      const siblings = readdirSync(folder).map((rfilename) => ({ rfilename }));
      return response.end(JSON.stringify({ sha: COMMIT, siblings }));
    }
    const path = join(folder, basename(url));
    if (!existsSync(path) || method !== "GET") return response.writeHead(404).end();
    const bytes = readFileSync(path);
    const etag = `"${createHash("sha256").update(bytes).digest("hex")}"`;
    const facts = { "x-repo-commit": COMMIT, "x-linked-etag": etag, etag };
    if (headers.range === "bytes=0-0") {
      const range = { "content-range": `bytes 0-0/${bytes.length}` };
      return response.writeHead(206, { ...facts, ...range }).end(bytes.subarray(0, 1));
    }
    response.writeHead(200, { ...facts, "content-length": bytes.length });
    if (url.endsWith(".safetensors") && state.spoil) state.spoil(response, bytes);
    else response.end(bytes);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  state.close = () => server.close().closeAllConnections();
  t.after(state.close);
  process.env.HF_ENDPOINT = `http://127.0.0.1:${server.address().port}`;
  process.env.HF_HUB_CACHE = scratch();
  return state;
}
