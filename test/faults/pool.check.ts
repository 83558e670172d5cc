import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";
import { range } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import {
  backend,
  eventually,
  fetchStatus,
  OFF,
  R,
  readReplyText,
  stack,
  take,
} from "../support/stack.ts";
import { writePredictable } from "../support/tiny-checkpoint.ts";

const long = { prompt: R, temperature: 1.5, seed: 3, max_tokens: 1500, ignore_eos: true, ...OFF };

async function started(t, starting) {
  const part = await starting;
  t.after(part.stop);
  return part;
}

async function busyOne(backends) {
  const loads = await Promise.all(backends.map((one) => fetchStatus(one)));
  return backends.find((_, i) => loads[i].sequences > 0);
}

for (const [fate, signal] of [
  ["dies", "SIGKILL"],
  ["hangs", "SIGSTOP"],
]) {
  test(`when a backend ${fate} in mid-stream, another gives the same answer`, async (t) => {
    const api = await started(t, stack({ backends: 2 }));
    const chunks = await api.open({ ...long, stream_options: { include_usage: true } });
    const first = await take(chunks, 10);
    (await busyOne(api.backends)).process.kill(signal);
    const all = [...first, ...(await Array.fromAsync(chunks))];
    assert.equal(readReplyText(all), readReplyText(await api.complete(long)));
    assert.equal(all.at(-1).usage.completion_tokens, 1500);
    assert.ok(api.logs.some((line) => line.includes("link_down")));
  });
}

test("with no backend left a stream ends in an error event, and a restart brings service back", async (t) => {
  const api = await started(t, stack());
  const [only] = api.backends;
  const chunks = await api.open(long);
  await take(chunks, 3);
  await only.stop();
  const refused = await api.attempt(long);
  assert.deepEqual([refused.status, refused.headers.get("retry-after")], [503, "1"]);
  assert.equal((await Array.fromAsync(chunks)).at(-1).error.code, "no_backend");
  assert.equal((await api.call("GET", "/healthz")).status, 503);

  await started(t, backend({}, [`--port=${new URL(only.url).port}`]));
  await eventually(async () => (await api.attempt({ prompt: R })).status === 200);
});

test("SIGTERM lets a backend finish its answers, and takes it no new ones", async (t) => {
  const api = await started(t, stack());
  const { process } = api.backends[0];
  const exited = once(process, "exit");
  const chunks = await api.open(long);
  await take(chunks, 3);
  process.kill("SIGTERM");
  await eventually(async () => (await api.attempt({ prompt: R })).status === 503);
  assert.equal((await Array.fromAsync(chunks)).at(-1).choices[0].finish_reason, "length");
  assert.deepEqual(await exited, [0, null]);
});

test("a full queue gives 429, and the answers in it are served", async (t) => {
  const api = await started(t, stack({ maxRunning: 2, maxWaiting: 2 }));
  const replies = await Promise.all(range(12).map(() => api.attempt({ ...long, max_tokens: 300 })));
  const { 200: served, 429: refused, ...others } = Object.groupBy(replies, ({ status }) => status);
  assert.deepEqual(others, {});
  assert.ok(served.length >= 4 && refused.every(({ headers }) => headers.has("retry-after")));
  assert.equal(new Set(served.map(({ body }) => readReplyText(body))).size, 1);
});

test("answers that overflow the KV budget are preempted, and come out the same", async (t) => {
  const api = await started(t, stack({ kvCacheMb: 1 }));
  const request = { ...long, max_tokens: 500, n: 6, speculation: { min_nodes: 4 } };
  const crowded = await api.complete(request);
  assert.ok(crowded.usage.total_tokens > (await fetchStatus(api.backends[0])).kv_tokens);
  const roomy = await started(t, stack());
  assert.deepEqual(crowded.choices, (await roomy.complete(request)).choices);
});

test("a pool grows, serves two models and drains, without dropping a request", async (t) => {
  const model = writePredictable(scratch(), { name: "other", seed: 8 });
  const [first, second] = [await started(t, backend()), await started(t, backend({ model }))];
  let listed = [first];
  const list = createServer((_, response) =>
    response.end(JSON.stringify({ backends: listed.map(({ url }) => url) })),
  );
  await once(list.listen(0, "127.0.0.1"), "listening");
  t.after(() => list.close().closeAllConnections());
  const variables = { OUTRIDER_POOL_URL: `http://127.0.0.1:${list.address().port}` };
  const api = await started(t, stack({ variables }));
  const served = async () => (await api.ok("GET", "/v1/models")).data.map(({ id }) => id).join();

  listed = [first, second];
  await eventually(async () => (await served()) === "tiny,other");
  assert.equal((await api.complete({ model: "other", prompt: R })).model, "other");
  assert.equal((await api.attempt({ prompt: R })).body.error.param, "model");

  const chunks = await api.open({ ...long, model: "tiny", max_tokens: 6000 });
  listed = [second];
  await eventually(async () => (await served()) === "other");
  assert.equal((await Array.fromAsync(chunks)).at(-1).choices[0].finish_reason, "length");
});
