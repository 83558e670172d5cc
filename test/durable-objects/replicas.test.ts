import assert from "node:assert/strict";
import { mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { after, test } from "node:test";
import storedV2 from "../fixtures/datastore-v2.json" with { type: "json" };
import storedV1 from "../fixtures/state-v1.json" with { type: "json" };
import { range, seeded } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import { backend, eventually, fetchStatus, readReplyText, stack } from "../support/stack.ts";

const one = await backend();
const variables = { OUTRIDER_DATASTORE_TOKENS: "200000" };
const options = { backend: [one.url], stateDir: scratch(), variables };
let api = await stack(options);
after(() => Promise.all([api.stop(), one.stop()]));

const random = seeded(1);
/** One token for each character. */
const noise = (length) => random.list(length, 10).join("");
const add = (...documents) => api.ok("POST", "/v1/datastore/documents", { documents });
const heldSymbols = async () => (await fetchStatus(one)).replicas.symbols;

/** The answer is 25 letters that its prompt gives no hint of. */
const probe = (seed, speculation = {}) =>
  api.complete({
    prompt: "?",
    temperature: 2,
    seed,
    max_tokens: 25,
    logit_bias: Object.fromEntries(range(26).map((i) => [65 + i, 30])),
    speculation: { min_nodes: 8, max_nodes: 8, learn: false, ...speculation },
  });
const isKnown = async (seed) => (await probe(seed)).speculation.accepted_by.backend > 14;

// This comes first: the erasure would wait for the stopped backend if that had been granted a replica.
test("an answer that runs through an erasure is not stored, even if nothing drafts for it", async () => {
  const isRunning = async () =>
    /^outrider_dispatcher_sequences\S* 1$/m.test(await (await api.send("GET", "/metrics")).text());
  const plain = { drafter: "none", min_nodes: null, max_nodes: null };
  await probe(5, plain); // Opens the link.
  one.process.kill("SIGSTOP");
  const running = probe(5, { ...plain, learn: true });
  try {
    await eventually(isRunning);
    await api.ok("DELETE", "/v1/datastore");
  } finally {
    one.process.kill("SIGCONT");
  }
  await running;
  await probe(6, { learn: true });
  await eventually(() => isKnown(6));
  assert.equal((await api.ok("GET", "/v1/datastore")).documents, 1);
  await api.ok("DELETE", "/v1/datastore");
});

test("an answer reaches the backend's replica unasked, and is drafted from there", async () => {
  const text = readReplyText(await probe(1, { learn: true }));
  await eventually(async () => (await heldSymbols()) === 26);
  const again = await probe(1);
  assert.equal(readReplyText(again), text);
  assert.ok(again.speculation.accepted_by.backend > 14);
  assert.equal(again.speculation.accepted_by.edge, 0);
});

test("a replica follows a large datastore through its merges and drops", async () => {
  const isLevel = async () => {
    const { tokens, documents } = await api.ok("GET", "/v1/datastore");
    await probe(0);
    return (await heldSymbols()) === tokens + documents;
  };
  await add(noise(50_000), readReplyText(await probe(2)), noise(90_000));
  await eventually(isLevel);
  assert.deepEqual([await isKnown(1), await isKnown(2)], [true, true]);

  await add(noise(60_000), readReplyText(await probe(3)), noise(60_000));
  await eventually(isLevel);
  assert.deepEqual([await isKnown(1), await isKnown(3)], [false, true]);
});

test("a replica outlives the edge, and an erasure frees it though no link is open", async () => {
  const held = await heldSymbols();
  await api.stop();
  api = await stack(options);
  assert.equal(await heldSymbols(), held);
  await api.ok("DELETE", "/v1/datastore");
  assert.equal(await heldSymbols(), 0);
  assert.equal(await isKnown(3), false);
});

test("an erasure frees a replica that is in use before it returns", async () => {
  await add(readReplyText(await probe(4)));
  await eventually(() => isKnown(4));
  await api.ok("DELETE", "/v1/datastore");
  assert.equal(await heldSymbols(), 0);
  assert.equal(await isKnown(4), false);
});

for (const [version, { files }] of [storedV1, storedV2].entries()) {
  test(`a datastore of version ${version + 1} opens whole, and feeds a replica`, async (t) => {
    const stateDir = scratch();
    for (const [name, dump] of Object.entries(files)) {
      mkdirSync(dirname(join(stateDir, name)), { recursive: true });
      using database = new DatabaseSync(join(stateDir, name));
      database.exec(dump);
    }
    const old = await stack({ backend: [one.url], stateDir });
    t.after(old.stop);
    const ask = { prompt: " u", temperature: 0, speculation: { min_nodes: 12, learn: false } };
    await eventually(async () => (await old.complete(ask)).speculation.accepted_by.backend === 4);
    const { tokens, documents } = await old.ok("GET", "/v1/datastore");
    assert.equal(await heldSymbols(), tokens + documents);
    await old.ok("DELETE", "/v1/datastore");
  });
}
