import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { MemoryStore } from "../../bench/replay/memory-store.ts";
import { replay, warmUp } from "../../bench/replay/replay.ts";
import { corpus } from "../../bench/replay/synthetic-text.ts";
import { ReplicaCache } from "../../core/datastore/replica-cache.ts";
import { reroot } from "../../core/protocol/draft.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { Heap, HeapFullError } from "../../wasm/heap.ts";
import { Sampler } from "../../wasm/sampler.ts";
import { buildSegment, widen } from "../../wasm/segment.ts";
import { runToEnd } from "../../wasm/suffix-sort.ts";
import { range, seeded } from "../support/random.ts";

const kernel = loadKernel("drafter");
const rowOf = (fields) => ({
  prompt: [],
  prediction: [],
  hints: [],
  seed: 0,
  choice: 0,
  temperature: 0,
  ...fields,
});
const scoreOf = (warm, rows, nodes = 8) => replay(warmUp("outrider", warm), rows, nodes);

function draftAfter(store, tokens, nodes) {
  const drafting = store.drafter.open(rowOf());
  drafting.commit(tokens);
  return drafting.draft(nodes, 0);
}

test("a segment lists its suffixes in order", async () => {
  const heap = new Heap(kernel);
  const documents = fc.array(
    fc.array(fc.constantFrom(0, 1, 1, 2, 70_000), { minLength: 1, maxLength: 40 }),
    { minLength: 1 },
  );
  const property = fc.property(documents, (documents) => {
    const segment = runToEnd(buildSegment(heap, documents));
    const words = new Int32Array(2 * segment.length);
    widen(segment.bytes, words);
    segment.free();
    const text = [0, ...documents.flatMap((tokens) => [...tokens.map((token) => token + 1), 0])];
    const compare = (a, b) => (text[a] ?? -1) - (text[b] ?? -1) || compare(a + 1, b + 1);
    assert.deepEqual(
      [...words],
      [...text, ...range(text.length).sort((a, b) => (a === b ? 0 : compare(a, b)))],
    );
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test("sorting takes work in proportion to length, even for one token repeated", () => {
  const slicesFor = (length, tokenAt) =>
    [...buildSegment(new Heap(kernel), [range(length).map(tokenAt)])].length;
  for (const tokenAt of [
    () => 7,
    (i) => i % 2,
    (i) => Math.floor((i + 1) * 1.618034) - Math.floor(i * 1.618034),
  ]) {
    assert.ok(slicesFor(800_000, tokenAt) <= 5 * slicesFor(200_000, tokenAt));
  }
});

test("a draft is a tree, in falling order of chance, whose siblings differ and sum to their parent at most", () => {
  const store = new MemoryStore(new Heap(kernel));
  store.add(corpus(8000, 1));
  for (const tokens of corpus(8000, 2)) {
    const { tokens: guesses, parents, chances } = draftAfter(store, tokens.slice(0, 50), 64);
    assert.equal(new Set(guesses.map((token, i) => `${parents[i]} ${token}`)).size, 64);
    for (const [node, parent] of parents.entries()) {
      const siblings = chances.filter((_, i) => parents[i] === parent).reduce((a, b) => a + b);
      assert.ok(parent < node && chances[node] <= (chances[node - 1] ?? 1));
      assert.ok(siblings <= (chances[parent] ?? 1) + 1e-4);
    }
  }
});

test("a draft follows a stored document, and never runs on into the next", () => {
  const store = new MemoryStore(new Heap(kernel));
  store.add([range(12), range(12).map((i) => 100 + i)]);
  assert.deepEqual(draftAfter(store, range(6), 4).tokens, [6, 7, 8, 9]);
  const drafting = store.drafter.open(rowOf());
  drafting.commit([11, 100]);
  assert.deepEqual([drafting.occurrences(1), drafting.occurrences(2)], [1, 0]);
});

test("a datastore raises tokens per step, and chances are honest", () => {
  const [warm, rows] = [corpus(60_000, 1), corpus(6000, 2)].map((all) =>
    all.map((output) => rowOf({ output })),
  );
  const [cold, warmed] = [scoreOf([], rows), scoreOf(warm, rows)];
  assert.ok(warmed.tokensPerStep > 1.2 * cold.tokensPerStep);
  assert.ok(warmed.tokensPerStep > replay(warmUp("sssd", warm), rows, 8).tokensPerStep);
  assert.ok(warmed.calibrationError < 0.03, `the error is ${warmed.calibrationError}`);
});

test("a prediction is found again after each edit", () => {
  const prediction = seeded(1).list(300, 5000);
  const output = prediction.toSpliced(200, 9).toSpliced(120, 0, 1, 2, 3).with(50, 4);
  assert.ok(scoreOf([], [rowOf({ prediction, output })], 32).steps < 25);
});

test("above temperature 0, knowing the noise raises tokens per step", () => {
  const sampler = new Sampler(loadKernel("sampler"), 6);
  const rows = range(20).map((seed) => {
    const draw = { seed, choice: 0, temperature: 1, topK: 0, topP: 1, minP: 0 };
    return rowOf({ ...draw, output: range(200).map((position) => sampler.sample(draw, position)) });
  });
  const blind = rows.map((row) => ({ ...row, temperature: 0 }));
  assert.ok(scoreOf([], rows, 4).tokensPerStep > 1.3 * scoreOf([], blind, 4).tokensPerStep);
});

test("closing a sequence returns its memory, and a full heap says so and stays usable", () => {
  const heap = new Heap(kernel, 8 * 2 ** 20);
  const { drafter } = new MemoryStore(heap);
  const open = () => drafter.open(rowOf({ prompt: range(5000) }));
  for (const _ of range(200)) open().close();
  const held = [];
  assert.throws(() => range(1000).map(() => held.push(open())), HeapFullError);
  for (const drafting of held) drafting.close();
  assert.ok(open().draft(4, 0).tokens.length > 0);
});

test("a late draft keeps what hangs below the committed tokens, with conditional chances", () => {
  const draft = {
    at: 1,
    tokens: [5, 6, 9, 7],
    parents: [-1, 0, -1, 1],
    chances: [0.5, 0.25, 0.25, 0.125],
  };
  assert.deepEqual(reroot(draft, [1, 5]), {
    at: 2,
    tokens: [6, 7],
    parents: [-1, 0],
    chances: [0.5, 0.25],
  });
  assert.deepEqual(reroot(draft, [1, 6]).tokens, []);
});

test("copies of datastores share one budget: idle ones make way, and busy ones do not", () => {
  const replicaCache = new ReplicaCache(100);
  const unloaded = [];
  const [old, recent, busy, newcomer] = [1, 2, 0, 3].map((usedAt) => ({
    usedAt,
    isBusy: usedAt === 0,
    unload: () => unloaded.push(usedAt),
  }));
  for (const copy of [old, recent, busy]) replicaCache.allow(copy, 30);
  assert.deepEqual([replicaCache.allow(newcomer, 40), unloaded], [40, [1]]);
  assert.deepEqual([replicaCache.allow(newcomer, 90), unloaded], [70, [1, 2]]);
});
