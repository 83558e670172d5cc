import assert from "node:assert/strict";
import { after, test } from "node:test";
import { MemoryStore } from "../../bench/replay/memory-store.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { inlineSort, Sorter } from "../../gpu-backend/replicas/sorter.ts";
import { SuffixIndex } from "../../gpu-backend/replicas/suffix-index.ts";
import { WEIGHTS_VERSION } from "../../wasm/drafter.ts";
import { Heap } from "../../wasm/heap.ts";
import { range, seeded } from "../support/random.ts";
import { toLog } from "../support/replicas.ts";

const kernel = loadKernel("drafter");
const sorter = new Sorter(kernel);
after(() => sorter.close());
const subject = { prompt: [1], prediction: [], seed: 0, choice: 0, temperature: 0 };

/** Loads a log in pieces that cut documents, outwards from its middle. */
async function load(index, log, random, maxPiece) {
  const length = log.length / 3;
  let [from, to] = [length >> 1, length >> 1];
  while (to - from < length) {
    const size = 1 + random.below(maxPiece);
    const isOlder = to === length || (from > 0 && random() < 0.5);
    const [low, high] = isOlder
      ? [Math.max(0, from - size), from]
      : [to, Math.min(length, to + size)];
    await index.add(low, high, log.subarray(3 * low, 3 * high));
    [from, to] = [Math.min(from, low), Math.max(to, high)];
  }
}

function draftAfter(drafter, tokens) {
  const drafting = drafter.open(subject);
  drafting.commit(tokens);
  const result = [drafting.draft(16, 0), range(6).map((i) => drafting.occurrences(i + 1))];
  drafting.close();
  return result;
}

test("however its text arrives, an index drafts as the edge's segments do", async () => {
  const random = seeded(1);
  // Its one array has over a piece of text, and is sorted in the thread.
  const documents = range(1500).map(() => random.list(1 + random.below(200), 12));
  const log = toLog(documents);
  const index = new SuffixIndex(kernel, sorter.sort, 2 ** 20);
  await load(index, log, random, 60_000);
  const dropped = toLog(documents.slice(0, 10)).length / 3;
  const more = range(400).map(() => random.list(100, 12));
  const end = log.length / 3;
  await index.add(end, end + 40_400, toLog(more));
  await index.dropBefore(dropped);
  assert.equal(index.segmentCount, 1);

  const store = new MemoryStore(new Heap(kernel));
  store.add([...documents.slice(10), ...more]);
  // The second round finds its searches in the cache.
  for (const tokens of [...documents.slice(0, 40), ...documents.slice(0, 40)])
    assert.deepEqual(
      draftAfter(index, tokens.slice(0, 9)),
      draftAfter(store.drafter, tokens.slice(0, 9)),
    );
});

test("an index searches a few arrays, however many pieces it was given", async () => {
  const random = seeded(2);
  const log = toLog(range(400).map(() => random.list(50, 12)));
  const index = new SuffixIndex(kernel, inlineSort(kernel), 5000);
  let most = 0;
  for (let at = 0; at < log.length / 3; at += 17) {
    await index.add(at, at + 17, log.subarray(3 * at, 3 * (at + 17)));
    most = Math.max(most, index.segmentCount);
  }
  assert.ok(most <= 7, `${most} arrays`);
});

test("an index starts sequences from learnt weights of its own version only", () => {
  const store = new MemoryStore(new Heap(kernel));
  store.serve({ ...subject, output: seeded(3).list(300, 5), hints: [] });
  const bytes = store.drafter.weights;
  const index = new SuffixIndex(kernel, sorter.sort, 5000);
  const untrained = index.open(subject).learntWeights();
  index.setWeights({ version: WEIGHTS_VERSION + 1, bytes });
  index.setWeights({ version: WEIGHTS_VERSION, bytes: bytes.subarray(4) });
  assert.deepEqual(index.open(subject).learntWeights(), untrained);
  index.setWeights({ version: WEIGHTS_VERSION, bytes });
  assert.deepEqual(index.open(subject).learntWeights(), bytes);
});

test("a sort that fails leaves the next one unharmed", async () => {
  const text = toLog([[], seeded(4).list(9000, 50)]);
  await assert.rejects(
    sorter.sort([text], 9999, () => {}),
    /9002 of its 9999 symbols/,
  );
  let size = 0;
  await sorter.sort([text], 9002, (piece) => {
    size += piece.length;
  });
  assert.equal(size, 6 * 9002);
});
