import assert from "node:assert/strict";
import { after, beforeEach, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { range, seeded } from "../support/random.ts";
import { killRuntime } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import { backend, eventually, R, readReplyText, stack } from "../support/stack.ts";

const CAP = 400_000;
const one = await backend();
const variables = { OUTRIDER_DATASTORE_TOKENS: String(CAP), OUTRIDER_DISPATCHERS: "3" };
const options = { backend: [one.url], stateDir: scratch(), variables };
let api = await stack(options);
after(() => Promise.all([api.stop(), one.stop()]));
beforeEach(() => api.ok("DELETE", "/v1/datastore?model=tiny"));

const random = seeded(1);
/** One token for each character. */
const noise = (length) => random.list(length, 10).join("");
const add = (...documents) =>
  api.ok("POST", "/v1/datastore/documents", { model: "tiny", documents });
const stats = () => api.ok("GET", "/v1/datastore?model=tiny");

/** The answer is 25 tokens that its prompt gives no hint of. Each salt may meet another Dispatcher. */
const speculation = { edge_only: true, min_nodes: 8, max_nodes: 8, learn: false };
const probe = (salt = "", more = {}) =>
  api.complete({
    prompt: "?",
    temperature: 2,
    seed: 4,
    max_tokens: 25,
    logit_bias: ASCII,
    speculation: { ...speculation, ...more },
    cache_salt: String(salt),
  });
const ASCII = Object.fromEntries(range(26).map((i) => [65 + i, 30]));
const stepsEverywhere = () =>
  Promise.all(range(8).map(async (salt) => (await probe(salt)).speculation.steps));
const isKnown = async () => Math.max(...(await stepsEverywhere())) < 13;
const isUnknown = async () => Math.min(...(await stepsEverywhere())) > 14;

test("a finished answer helps every Dispatcher, unless learn is false", async () => {
  assert.ok(await isUnknown());
  assert.equal((await stats()).tokens, 0);
  await probe("", { learn: true });
  await eventually(isKnown);
  assert.equal((await stats()).tokens, 25);
});

test("erasing reaches every Dispatcher before it returns", async () => {
  await add(readReplyText(await probe()));
  await eventually(isKnown);
  assert.equal((await api.ok("DELETE", "/v1/datastore?model=tiny")).tokens, 0);
  assert.ok(await isUnknown());
});

test("documents are counted, and empty ones are left out", async () => {
  const { added, tokens, documents, bytes } = await add(R, "", noise(1000));
  assert.deepEqual([added, tokens, documents], [{ documents: 2, tokens: 1014 }, 1014, 2]);
  assert.ok(bytes <= 8 * tokens);
});

test("small segments are merged, and nothing is lost", async () => {
  await add(readReplyText(await probe()));
  for (const _ of range(40)) await add(noise(50));
  await eventually(async () => (await stats()).segments <= 8);
  assert.equal((await stats()).tokens, 2025);
  await eventually(isKnown);
});

test("the oldest text is dropped at the cap", async () => {
  const known = readReplyText(await probe());
  await add(known);
  await add(...range(10).map(() => noise(CAP / 8)));
  await eventually(isUnknown);
  const { tokens } = await add(known);
  assert.ok(tokens <= CAP && tokens > CAP / 2, `${tokens} tokens`);
  await eventually(isKnown);
});

test("killing the runtime during appends and merges loses no acknowledged document", async () => {
  await add(readReplyText(await probe()));
  let held = 1;
  for (const delayMs of [30, 110, 190, 270]) {
    let acknowledged = 0;
    const appending = (async () => {
      for (; acknowledged < 20; acknowledged++) await add(noise(3000));
    })().catch(() => {});
    await eventually(() => acknowledged >= 3);
    await sleep(delayMs);
    killRuntime();
    await Promise.all([appending, api.stop()]);
    api = await stack(options);
    const { documents, tokens } = await stats();
    assert.ok(
      [0, 1].includes(documents - held - acknowledged),
      `${documents - held} of ${acknowledged}`,
    );
    assert.equal(tokens, 25 + 3000 * (documents - 1));
    held = documents;
  }
  assert.ok(await isKnown());
});

test("after a restart the store gives the same drafts", async () => {
  await probe("", { learn: true });
  await eventually(isKnown);
  const before = (await probe()).speculation;
  killRuntime();
  await api.stop();
  api = await stack(options);
  assert.deepEqual((await probe()).speculation, before);
});

test("a datastore can be read and erased while no backend serves its model", async () => {
  await add(R);
  await api.stop();
  api = await stack({ ...options, backend: [], backends: 0 });
  assert.equal((await api.call("GET", "/healthz")).status, 503);
  assert.equal((await stats()).tokens, 14);
  assert.equal((await api.ok("DELETE", "/v1/datastore?model=tiny")).tokens, 0);
});
