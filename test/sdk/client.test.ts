import assert from "node:assert/strict";
import { after, test } from "node:test";
import { buildSync } from "esbuild";
import * as fc from "fast-check";
import { Miniflare } from "miniflare";
import { WORKER } from "../../local/edge.ts";
import { readEvents } from "../../sdk/events.ts";
import { APIError, ConnectionError, Outrider, OutriderError } from "../../sdk/index.ts";
import { cutAt, damaged } from "../support/arbitraries.ts";
import { eventually, fetchStatus, OFF, R, readReplyText, stack, user } from "../support/stack.ts";

const api = await stack({ variables: { OUTRIDER_API_KEYS: "ann:key" } });
after(api.stop);

const clientWith = (options) =>
  new Outrider({ baseURL: `${api.url}/v1/`, apiKey: "key", ...options });
const client = clientWith();
const request = { prompt: R, temperature: 0, max_tokens: 24, ...OFF };
const EXPECTED = " c d e f a b".repeat(4);

/** A network that breaks each of the first `times` replies after `bytes` bytes. */
function breaking(bytes, times = Infinity) {
  return async (...args) => {
    const response = await fetch(...args);
    const body = await response.bytes();
    return new Response(times-- > 0 ? body.subarray(0, bytes) : body, response);
  };
}

test("it completes, streams, and manages the datastore", async () => {
  assert.equal((await client.models())[0].id, "tiny");
  assert.equal((await client.datastore.add({ documents: [R] })).added.tokens, 14);
  assert.equal((await client.datastore.stats({ model: "tiny" })).tokens, 14);
  assert.equal((await client.datastore.clear()).tokens, 0);
  assert.equal(readReplyText(await client.completions.create(request)), EXPECTED);
  assert.equal(readReplyText(await Array.fromAsync(client.completions.stream(request))), EXPECTED);
});

test("a session works through a token, and replays its last turn", async () => {
  const session = await client.sessions.create();
  const inBrowser = clientWith({ apiKey: (await session.createToken()).token }).sessions.open(
    session.id,
  );
  const answer = await inBrowser.chat.create({ messages: user("Hi"), max_tokens: 5 });
  assert.equal(readReplyText(await Array.fromAsync(inBrowser.replay())), readReplyText(answer));
  await session.delete();
  await assert.rejects(session.get(), { status: 404, code: "session_not_found" });
});

test("a session's stream resumes as often as it breaks, with nothing lost or repeated", async () => {
  const { id } = await client.sessions.create();
  const chunks = clientWith({ fetch: breaking(2500) })
    .sessions.open(id)
    .completions.stream(request);
  assert.equal(readReplyText(await Array.fromAsync(chunks)), EXPECTED);
});

test("a turn whose reply was lost is retried, and counts once", async () => {
  const session = await client.sessions.create();
  const answer = await clientWith({ fetch: breaking(20, 2) })
    .sessions.open(session.id)
    .completions.create(request);
  assert.equal(readReplyText(answer), EXPECTED);
  assert.equal((await session.get()).messages.length, 2);
});

test("outside a session a broken stream throws, and documents are not sent twice", async () => {
  const broken = clientWith({ fetch: breaking(20) });
  await assert.rejects(
    Array.fromAsync(clientWith({ fetch: breaking(2500) }).completions.stream(request)),
    ConnectionError,
  );
  await client.datastore.clear();
  await assert.rejects(broken.datastore.add({ documents: [R] }), ConnectionError);
  assert.equal((await client.datastore.stats()).documents, 1);
});

test("a 429 is retried, and a 400 is thrown at once with its fields", async () => {
  let calls = 0;
  const busyOnce = (...args) =>
    calls++
      ? fetch(...args)
      : new Response("", { status: 429, headers: { "retry-after": "0.01" } });
  const error = await clientWith({ fetch: busyOnce })
    .completions.create({ ...request, n: 0 })
    .catch((e) => e);
  assert.ok(error instanceof APIError);
  assert.deepEqual(
    [calls, error.status, error.code, error.param],
    [2, 400, "invalid_request", "n"],
  );
  assert.match(error.requestId, /^req_/);
});

test("aborting, or leaving the loop, stops the work", async () => {
  const long = { ...request, max_tokens: 8000 };
  const abort = new AbortController();
  await assert.rejects(
    Array.fromAsync(client.completions.stream(long, abort), () => abort.abort()),
    { name: "AbortError" },
  );
  for await (const _ of client.completions.stream(long)) break;
  await eventually(async () => (await fetchStatus(api.backends[0])).sequences === 0);
  await eventually(() => api.logs.filter((line) => line.includes('"cancelled"')).length === 2);
});

test("it runs in a Worker", async (t) => {
  const contents = `
    import { Outrider } from "./sdk/index.ts";
    export default {
      async fetch(_, { API }) {
        const client = new Outrider({ apiKey: "key", fetch: (url, init) => API.fetch(url, init) });
        return Response.json(await Array.fromAsync(client.completions.stream(${JSON.stringify(request)})));
      },
    };`;
  const [{ text }] = buildSync({
    stdin: { contents, resolveDir: "." },
    bundle: true,
    format: "esm",
    write: false,
  }).outputFiles;
  const config = {
    ...WORKER,
    manifest: { mainModule: "index.js", modules: { "index.js": { type: "esm", contents: text } } },
    env: { API: { type: "external", address: new URL(api.url).host, http: {} } },
  };
  const miniflare = new Miniflare({
    cf: false,
    port: 0,
    enableDevRegistry: false,
    workers: [{ config }],
  });
  t.after(() => miniflare.dispose());
  assert.equal(
    readReplyText(await (await miniflare.dispatchFetch("http://localhost")).json()),
    EXPECTED,
  );
});

const STREAM = new TextEncoder().encode(
  ':\n\nid: 1-1\r\ndata: {"a":"é😀"}\r\n\r\ndata:[1,\ndata: 2]\n\ndata: [DONE]\n\n',
);

test("events come back whole, wherever the stream is cut", async () => {
  const property = fc.asyncProperty(cutAt(STREAM), async (chunks) => {
    const events = await Array.fromAsync(readEvents(ReadableStream.from(chunks)));
    assert.deepEqual(
      events,
      ['{"a":"é😀"}', "[1,\n2]", "[DONE]"].map((data) => ({ id: "1-1", data })),
    );
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a damaged stream ends, or throws a typed error", async () => {
  const property = fc.asyncProperty(damaged(STREAM), async (bytes) => {
    const chunks = clientWith({
      maxRetries: 0,
      fetch: () => new Response(bytes),
    }).completions.stream(request);
    await Array.fromAsync(chunks).catch((error) => assert.ok(error instanceof OutriderError));
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
});
