/** Which Dispatcher and which backend a request goes to, and which links that takes. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { IDLE_MS } from "../../core/dispatch/backend-client.ts";
import { BackendRing } from "../../core/dispatch/backend-ring.ts";
import { DispatcherCore } from "../../core/dispatch/dispatcher-core.ts";
import { JobRouter } from "../../core/dispatch/job-router.ts";
import { PoolSurvey } from "../../core/dispatch/pool-survey.ts";
import { every, sleep } from "../../core/util/clock.ts";
import { range } from "../support/random.ts";

const SYSTEM = { role: "system", content: "Answer briefly. ".repeat(1000) };
const chat = (number, turns = 1) => ({
  messages: [
    SYSTEM,
    ...range(2 * turns - 1).map((i) => ({
      role: i % 2 ? "assistant" : "user",
      content: `Message ${i} of chat ${number}`,
    })),
  ],
});

/** Real Dispatchers, and backends that hold each sequence until it is cancelled. */
function createFleet(backendCount, dispatcherCount, describe = () => ({})) {
  const clock = new VirtualClock();
  const backends = range(backendCount).map((i) => ({
    url: `http://backend-${i}`,
    model: "m",
    capacity: 100,
    links: new Set(),
    ...describe(i),
  }));
  const byUrl = new Map(backends.map((backend) => [backend.url, backend]));
  let lastOpened;
  const connector = (shard) => (url, listener) => {
    const backend = byUrl.get(url);
    if (backend.isDown)
      return { send() {}, close: clock.after(1, () => listener.onClose("refused")) };
    const link = { shard, tags: new Set() };
    const status = () => ({
      type: "status",
      lengths: [...link.tags].map((tag) => [tag, 0]),
      running: backend.links.values().reduce((total, { tags }) => total + tags.size, 0),
      waiting: 0,
      capacity: backend.capacity,
    });
    const hello = {
      type: "hello",
      model: { id: backend.model },
      capabilities: backend.capabilities,
    };
    const timers = [
      clock.after(2, () => listener.onFrames([hello, status()])),
      every(clock, 1000, () => listener.onFrames([status()])),
    ];
    backend.links.add(link);
    return {
      send({ type, tag }) {
        if (type === "open") [lastOpened] = [backend, link.tags.add(tag)];
        if (type === "cancel") link.tags.delete(tag);
      },
      close() {
        backend.links.delete(link);
        for (const cancel of timers) cancel();
      },
    };
  };
  const dispatchers = range(dispatcherCount).map((shard) => {
    const dispatcher = new DispatcherCore({ clock, random: () => 0, connect: connector(shard) });
    dispatcher.pool.setUrls([...byUrl.keys()]);
    return dispatcher;
  });
  const ring = new BackendRing(backends.filter(({ model }) => model === "m"));
  const router = new JobRouter(clock);
  let requests = 0;

  /** `shard` overrides the worker's choice, as a request from another region would. */
  async function send(input, { shard, cacheKey, fields } = {}) {
    const generation = { ...plainGeneration(), input, ...fields };
    const request = { requestId: String(requests++), generations: [generation], cacheKey };
    const [routed] = router.route(request, ring, dispatcherCount);
    shard ??= routed.route.shard;
    lastOpened = undefined;
    const stream = await clock.run(
      dispatchers[shard].open({ model: "m", tenant: "", generation, ...routed }),
    );
    const failure = lastOpened ? undefined : (await Array.fromAsync(stream.events))[0].failure;
    return { shard, url: lastOpened?.url, failure, end: stream.cancel };
  }
  async function sendAll(inputs, options) {
    const results = [];
    for (const input of inputs) results.push(await send(input, options));
    return results;
  }
  const wait = (ms) => clock.run(sleep(clock, ms));
  const linksOf = (shard) =>
    backends.filter(({ links }) => links.values().some((one) => one.shard === shard));
  return { clock, backends, dispatchers, send, sendAll, wait, linksOf };
}

const distinct = (results, field) => new Set(results.map((result) => result[field])).size;
const urls = (results) => results.map(({ url }) => url);

test("24 chats with one system prompt spread over 8 Dispatchers and the pool, and later turns find their history", async () => {
  const { sendAll, wait } = createFleet(4, 8);
  const first = await sendAll(range(24).map((i) => chat(i)));
  assert.ok(distinct(first, "shard") >= 7);
  assert.equal(distinct(first, "url"), 4);
  for (const { end } of first) end();
  await wait(1000);
  assert.deepEqual(urls(await sendAll(range(24).map((i) => chat(i, 3)))), urls(first));
});

test("every Dispatcher sends one prefix, or one prompt_cache_key, to the same backend", async () => {
  const { send } = createFleet(20, 8);
  for (const [input, cacheKey] of [
    [() => chat(1)],
    [(shard) => ({ text: `${SYSTEM.content}${shard}` })],
    [(shard) => chat(shard), "key"],
    [(shard) => ({ tokens: [shard] }), "key"],
  ]) {
    const results = [];
    for (const shard of range(8)) {
      results.push(await send(input(shard), { shard, cacheKey }));
      // The first three stay, so that the home is not the least loaded.
      if (shard >= 3) results.at(-1).end();
    }
    assert.equal(distinct(results, "url"), 1);
    for (const { end } of results) end();
  }
});

test("only the first 1,024 characters of a prompt_cache_key are read", () => {
  const router = new JobRouter(new VirtualClock());
  const ring = new BackendRing([{ url: "http://backend" }]);
  const route = (cacheKey) =>
    router.route({ requestId: "", generations: [plainGeneration()], cacheKey }, ring, 1)[0];
  const start = "k".repeat(1023);
  assert.deepEqual(route(`${start}ka`), route(`${start}kb`));
  assert.notEqual(route(`${start}a`).affinity, route(`${start}b`).affinity);
});

test("a busy home spills over, and a later turn follows its chat there", async () => {
  const { send, sendAll, wait } = createFleet(3, 1);
  const first = await sendAll(
    range(12).map((i) => chat(i)),
    { cacheKey: "shared" },
  );
  assert.equal(distinct(first.slice(0, 5), "url"), 1);
  assert.equal(distinct(first, "url"), 3);
  for (const { end } of first) end();
  await wait(1000);
  for (const [i, { url }] of first.entries()) {
    const later = await send(chat(i, 2), { cacheKey: "shared" });
    assert.equal(later.url, url);
    later.end();
  }
});

test("short prompts, with no prefix worth keeping, go to the least loaded backend", async () => {
  const results = await createFleet(4, 1).sendAll(range(4).map((i) => ({ text: `${i}` })));
  assert.equal(distinct(results, "url"), 4);
});

test("a prefix that carries all the traffic spreads over a large pool and its Dispatchers", async () => {
  const results = await createFleet(64, 32).sendAll(
    range(300).map(() => ({ text: SYSTEM.content })),
  );
  assert.ok(distinct(results, "shard") >= 30 && distinct(results, "url") >= 55);
});

test("a backend that joins takes its share of the keys, and no other key moves", () => {
  const backends = range(21).map((i) => ({ url: `http://backend-${i}` }));
  const [before, after] = [new BackendRing(backends.slice(1)), new BackendRing(backends)];
  const home = (ring, key) => ring.rank(String(key), () => true)[0];
  const moved = range(2100).filter((key) => home(before, key) !== home(after, key));
  assert.ok(
    moved.length > 70 &&
      moved.length < 130 &&
      moved.every((key) => home(after, key) === backends[0]),
  );
});

test("a Dispatcher links only to a few neighbours of its own model, and closes unused links", async () => {
  const fleet = createFleet(120, 30, (i) => ({ model: i % 2 ? "other" : "m" }));
  const results = await fleet.sendAll(
    range(240).map((i) => ({ messages: [{ role: "user", content: `${i}` }] })),
  );
  const kept = results.pop();
  for (const { end } of results) end();
  await fleet.wait(IDLE_MS + 1000);
  assert.deepEqual(
    range(30)
      .flatMap(fleet.linksOf)
      .map(({ url }) => url),
    [kept.url],
  );
  await fleet.sendAll(range(240).map((i) => ({ messages: [{ role: "user", content: `${i}` }] })));
  const most = Math.max(...range(30).map((shard) => fleet.linksOf(shard).length));
  assert.ok(most <= 16, `${most} links`);
});

test("a dead home is skipped, and gets its keys back when it returns", async () => {
  const { backends, send, wait } = createFleet(12, 2);
  const home = await send(chat(1), { shard: 0, cacheKey: "key" });
  const backend = backends.find(({ url }) => url === home.url);
  backend.isDown = true;
  assert.notEqual((await send(chat(2), { shard: 1, cacheKey: "key" })).url ?? home.url, home.url);
  backend.isDown = false;
  await wait(5000);
  assert.equal((await send(chat(3), { shard: 1, cacheKey: "key" })).url, home.url);
});

test("a request goes only to a backend with what it needs, and is otherwise refused by name", async () => {
  const { sendAll, send } = createFleet(20, 1, (i) =>
    i === 13 ? { capabilities: ["tools"] } : {},
  );
  const results = await sendAll(
    range(6).map((i) => chat(i)),
    { fields: { tools: [{ name: "f" }] } },
  );
  assert.deepEqual([...new Set(urls(results))], ["http://backend-13"]);
  const { failure } = await send(chat(0), { fields: { responseFormat: { type: "json_object" } } });
  assert.deepEqual([failure.code, failure.param], ["unsupported_parameter", "response_format"]);
});

test("the catalog learns every backend of a large pool with at most 64 links, and notices a death", async () => {
  const { clock, backends, dispatchers, wait, linksOf } = createFleet(200, 1, (i) => ({
    model: `m${i}`,
  }));
  const survey = new PoolSurvey(dispatchers[0].pool);
  const surveyFor = async (ticks) => {
    for (const _ of range(ticks)) {
      await wait(500);
      survey.advance();
      assert.ok(linksOf(0).length <= 64);
    }
    return (await clock.run(survey.report())).filter(({ isReady }) => isReady).length;
  };
  assert.ok((await surveyFor(0)) > 0);
  assert.equal(await surveyFor(4), 200);
  backends[7].isDown = true;
  assert.equal(await surveyFor(30), 199);
});
