/** The edge under the limits that Cloudflare enforces, and with the errors that it raises. */
import assert from "node:assert/strict";
import { once } from "node:events";
import { globSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { platform } from "../support/platform/index.ts";
import { range } from "../support/random.ts";
import { scoringBackend } from "../support/scoring-backend.ts";
import { scratch } from "../support/scratch.ts";
import { eventually, readReplyText } from "../support/stack.ts";

const healthy = await scoringBackend({ stepMs: 1 });
after(healthy.stop);
const ask = { prompt: "1 2 3", max_tokens: 8, seed: 1 };

async function started(t, options) {
  const api = await platform({ backends: [healthy.url], ...options });
  t.after(api.stop);
  return api;
}

test("objects never call each other in a cycle, however many answers are learnt", async (t) => {
  const api = await started(t, { variables: { OUTRIDER_DISPATCHERS: "2" } });
  const client = async (seed) => {
    for (const round of range(4))
      await api.complete({ prompt: `${seed}`, seed: round, max_tokens: 10 + 3 * seed });
  };
  await Promise.all(range(24).map(client));
  await api.ok("POST", "/v1/datastore/documents", { documents: ["1 2 3"] });
  await api.ok("DELETE", "/v1/datastore");
  const { maxDepth, calls } = await api.report();
  assert.ok(calls["Dispatcher -> Datastore.learn"] > 1);
  // The worker, a Dispatcher and a Datastore.
  assert.equal(maxDepth, 3);
  assert.deepEqual(
    Object.keys(calls).filter((call) => call.startsWith("Datastore")),
    [],
  );
});

test("the errors of objects keep their cause, and only retryable ones are retried", async (t) => {
  const api = await started(t);
  const text = readReplyText(await api.complete(ask));
  const inSession = async () => ({ session: (await api.ok("POST", "/v1/sessions")).id });
  for (const [call, caller, getFields] of [
    ["Dispatcher.open", "worker", () => ({})],
    ["Dispatcher.open", "Session", inSession],
    ["Session.watch", "worker", inSession],
  ]) {
    const outcomeWith = async (fault) => {
      const count = async () => (await api.report()).calls[`${caller} -> ${call}`] ?? 0;
      const before = await count();
      const message = `${caller} -> ${call} failed with ${JSON.stringify(fault)}`;
      await api.inject({ [call]: { times: 3, message, ...fault } });
      const { status, body } = await api.attempt({ ...ask, ...(await getFields()) });
      assert.doesNotMatch(JSON.stringify(body), /failed with/);
      const logged = () => [...api.logged("answer_lost"), ...api.logged("answer_reopened")];
      await eventually(() => logged().some(({ problem }) => problem === message), 5000);
      return [status, body.error?.code ?? readReplyText(body), (await count()) - before];
    };
    assert.deepEqual(await outcomeWith({ flags: { overloaded: true } }), [429, "overloaded", 1]);
    assert.deepEqual(await outcomeWith({ type: "TypeError" }), [500, "internal_error", 1]);
    assert.deepEqual(await outcomeWith({ flags: { retryable: true } }), [200, text, 4]);
  }
});

test("a Datastore that is overloaded is not asked again for every answer", async (t) => {
  const api = await started(t);
  const fault = { times: 1000, message: "Overloaded.", flags: { overloaded: true } };
  await api.inject({ "Datastore.manifest": fault });
  for (const _ of range(30)) await api.complete({ ...ask, speculation: { learn: false } });
  const asked = (await api.report()).calls["Dispatcher -> Datastore.manifest"];
  assert.ok(asked <= 8, `asked ${asked} times`);
});

test("a datastore stores nothing before its first write", async (t) => {
  const api = await started(t);
  const storesWithTables = () =>
    globSync(join(api.stateDir, "**/*Datastore/*.sqlite")).filter((path) => {
      using database = new DatabaseSync(path, { readOnly: true });
      return database.prepare("SELECT 1 FROM sqlite_master WHERE name = 'format'").get();
    }).length;
  for (const method of ["GET", "DELETE"])
    assert.equal((await api.call(method, "/v1/datastore?model=typo")).status, 404);
  assert.equal((await api.ok("GET", "/v1/datastore")).tokens, 0);
  await api.complete({ ...ask, speculation: { learn: false, edge_only: true } });
  await (await api.send("GET", "/metrics")).text();
  assert.equal(storesWithTables(), 0);

  await Promise.all([8, 200].map((max_tokens) => api.complete({ ...ask, max_tokens })));
  await eventually(async () => (await api.ok("GET", "/v1/datastore")).tokens === 208);
  assert.equal(storesWithTables(), 1);
});

for (const scheme of ["http", "ws"]) {
  test(`over ${scheme}, six silent backends do not hide a healthy one`, async (t) => {
    const silent = createServer((socket) => socket.on("error", () => {}).resume());
    await once(silent.listen(0, "127.0.0.1"), "listening");
    t.after(() => silent.close());
    const urls = range(6).map((i) => `http://127.0.0.1:${silent.address().port}/${i}`);
    const backends = [...urls, healthy.url].map((url) => url.replace("http", scheme));
    const api = await started(t, { backends });
    await api.complete(ask);
    // The edge gives up on a silent backend after 4 s. Nothing above has waited for that.
    assert.deepEqual(api.logged("link_down"), []);
    assert.ok((await api.report()).mostPending <= 6);
  });
}

test("a draft model that fails to load leaves the datastore all its memory", async (t) => {
  const drafter = { id: "broken", digest: "broken", downloadBytes: 1, edgeBytes: 64 * 2 ** 20 };
  const folder = scratch();
  const sizes = [
    "layers",
    "width",
    "heads",
    "kvHeads",
    "headSize",
    "contextLength",
    "window",
    "logits",
    "layerWork",
    "headWork",
  ];
  const manifest = {
    ...Object.fromEntries(sizes.map((name) => [name, 8])),
    version: 1,
    isEmbeddingTrimmed: false,
  };
  writeFileSync(join(folder, "model.json"), JSON.stringify(manifest));
  for (const name of ["edge.onnx", "weights.bin"]) writeFileSync(join(folder, name), "damaged");
  const files = new Map([["broken", folder]]);
  const change = (model) => ({ ...model, files, info: { ...model.info, drafter } });
  const own = await scoringBackend({ change });
  t.after(own.stop);
  const api = await started(t, { backends: [own.url] });
  await api.complete({ ...ask, speculation: { learn: false } });
  await eventually(() => api.logged("draft_model_unusable").length > 0);

  // 15 MB of segments. Beside a model there is room for 12, and the oldest text would be left out.
  const probe = {
    prompt: "5",
    seed: 7,
    max_tokens: 40,
    speculation: { edge_only: true, min_nodes: 8, learn: false },
  };
  const before = await api.complete(probe);
  const filler = range(25).map((i) => `${100 + i} `.repeat(25_000));
  for (const documents of [
    range(20).map(() => readReplyText(before)),
    filler,
    filler,
    filler,
    filler,
  ])
    await api.ok("POST", "/v1/datastore/documents", { documents });
  await eventually(async () => (await api.ok("GET", "/v1/datastore")).segments < 10);
  await sleep(1100);
  await api.complete(probe);
  await eventually(
    async () => (await api.complete(probe)).speculation.steps < before.speculation.steps / 2,
    10_000,
  );
});
