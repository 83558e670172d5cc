import { createHash } from "node:crypto";
import { once } from "node:events";
import { existsSync, globSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { scratch } from "./scratch.ts";

export const COMMIT = "a".repeat(40);

const isLarge = (name) => /\.(safetensors|gguf)$/.test(name);

/** As on the hub: a large file's SHA-256, and a small one's hash as a Git object. */
export function computeEtag(name, bytes) {
  const hash = isLarge(name)
    ? createHash("sha256")
    : createHash("sha1").update(`blob ${bytes.length}\0`);
  return hash.update(bytes).digest("hex");
}

/** Starts a server on loopback for as long as the test runs. */
export async function listen(t, server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  const close = () => server.close().closeAllConnections();
  t.after(close);
  return { host: `127.0.0.1:${server.address().port}`, close };
}

/** Gives the test a home for Hugging Face's files, and none of the caller's settings. */
export function isolateEnvironment(t) {
  const saved = { ...process.env };
  for (const name of Object.keys(saved))
    if (/^(HF_|HUGGING|TRANSFORMERS_)|_proxy$/i.test(name)) delete process.env[name];
  process.env.HF_HOME = scratch();
  t.after(() => {
    for (const name of Object.keys(process.env)) if (!(name in saved)) delete process.env[name];
    Object.assign(process.env, saved);
  });
}

/**
 * A hub on loopback whose `main` is one folder. Like the real one, it redirects large files to a
 * CDN with another origin, and small ones to a path of its own. The test may change:
 * - `commits` and `refs`, to add revisions
 * - `intercept`, to answer a request to the hub itself by returning a truthy value
 * - `spoil`, to send something else for the weights
 */
export async function hub(t, folder) {
  const state = {
    commits: { [COMMIT]: folder },
    refs: { main: COMMIT },
    requests: [],
    transfers: [],
  };
  const send = ({ headers }, response, commit, name, extra) => {
    const bytes = readFileSync(join(state.commits[commit], name));
    if (headers.range !== "bytes=0-0") state.transfers.push({ name, ...headers });
    if (headers.range !== "bytes=0-0" && isLarge(name) && state.spoil)
      return state.spoil(response.writeHead(200, { "content-length": bytes.length }), bytes);
    const [, from, to] = /(\d+)-(\d*)/.exec(headers.range) ?? [];
    if (!from) return response.writeHead(200, extra).end(bytes);
    const part = bytes.subarray(+from, to ? +to + 1 : undefined);
    const range = `bytes ${from}-${+from + part.length - 1}/${bytes.length}`;
    response.writeHead(206, { ...extra, "content-range": range }).end(part);
  };
  const cdn = await listen(
    t,
    createServer((request, response) => {
      const [, commit, name] = /^\/(\w+)\/(.*)/.exec(request.url);
      send(request, response, commit, name, { etag: `"${"c".repeat(64)}"` });
    }),
  );

  state.handle = (request, response) => {
    const { url } = request;
    state.requests.push({ url, ...request.headers });
    if (state.intercept?.(request, response)) return;
    const [, kind, asked, name] = /\/(revision|resolve|resolve-cache)\/([^/]+)\/?(.*)/.exec(url);
    const commit = state.refs[decodeURIComponent(asked)] ?? asked;
    const cwd = state.commits[commit];
    if (!cwd) return response.writeHead(404, { "x-error-code": "RevisionNotFound" }).end();
    if (kind === "revision") {
      const siblings = globSync("**/*.*", { cwd }).map((rfilename) => ({ rfilename }));
      return response.end(JSON.stringify({ sha: commit, siblings }));
    }
    if (!existsSync(join(cwd, name)))
      return response.writeHead(404, { "x-error-code": "EntryNotFound" }).end();
    const bytes = readFileSync(join(cwd, name));
    const etag = `"${computeEtag(name, bytes)}"`;
    if (kind === "resolve-cache") return send(request, response, commit, name, { etag });
    const facts = { "x-repo-commit": commit, "x-linked-etag": etag };
    if (!isLarge(name))
      return response
        .writeHead(307, { ...facts, location: `/api/resolve-cache/${commit}/${name}` })
        .end();
    const location = `http://${cdn.host}/${commit}/${name}`;
    response.writeHead(302, { ...facts, "x-linked-size": bytes.length, location }).end();
  };
  const { host, close } = await listen(t, createServer(state.handle));
  isolateEnvironment(t);
  process.env.HF_ENDPOINT = `http://${host}`;
  return Object.assign(state, {
    close,
    cache: join(process.env.HF_HOME, "hub/models--team--tiny"),
  });
}
