/** What the native engine promises beyond the conformance suite. */
import assert from "node:assert/strict";
import { statSync, truncateSync, writeFileSync } from "node:fs";
import { describe, test } from "node:test";
import * as fc from "fast-check";
import { cutIntoTiles } from "../../gpu-backend/engines/native/query-tiles.ts";
import { openEngine, prepareModel } from "../../gpu-backend/loader/prepare-model.ts";
import { QUANTS } from "../../gpu-backend/model-files/quantize.ts";
import { withoutCompiler } from "../support/compiler.ts";
import { append, assertContinues, chain, openTestEngine, plainPass } from "../support/engine.ts";
import { range, seeded } from "../support/random.ts";
import { randomSchedule } from "../support/schedules.ts";
import { scratch } from "../support/scratch.ts";
import { variant, write, writeVariant } from "../support/tiny-checkpoint.ts";

process.env.OUTRIDER_CACHE = scratch();

const skip = withoutCompiler;
const bitsOf = (logits) => Buffer.from(logits.buffer, logits.byteOffset, logits.byteLength);
const prepare = (model, flags = {}) =>
  prepareModel({ model, engine: "native", quant: "f32", ...flags }, () => {});

async function open(t, model, flags = {}) {
  const engine = await openTestEngine(model, { engine: "native", ...flags });
  t.after(() => engine.close());
  return engine;
}

/** Plain decoding: one token a pass, alone. It goes back only as far as it must. */
function oneAtATime(engine) {
  let held = [];
  return async (tokens) => {
    let shared = 0;
    while (shared < tokens.length - 1 && tokens[shared] === held[shared]) shared++;
    engine.fork(0, 0, shared);
    for (const token of tokens.slice(shared, -1)) await append(engine, 0, [token]);
    held = tokens.slice(0, -1);
    return (await engine.forward([chain(0, tokens.slice(-1))]))[0];
  };
}

describe("logits are bit-identical in any batch, tree, chunk, prefix and thread count", {
  skip,
}, () => {
  for (const name of ["gpt2", "qwen3", "uneven"]) {
    for (const quant of QUANTS) {
      test(`${name} at ${quant}`, async (t) => {
        const folder = writeVariant(scratch(), name);
        const plainLogits = oneAtATime(await open(t, folder, { quant }));
        const engines = [];
        for (const threads of [1, 2, 5]) engines.push(await open(t, folder, { quant, threads }));
        let compared = 0;
        const property = fc.asyncProperty(fc.nat(), fc.nat(2), async (seed, index) => {
          const schedule = randomSchedule(engines[index], seeded(seed), { steps: 8, maxRows: 40 });
          for await (const [tokens, logits] of schedule) {
            assert.ok(bitsOf(logits).equals(bitsOf(await plainLogits(tokens))), `after ${tokens}`);
            compared++;
          }
        });
        await fc.assert(property, { seed: 14, numRuns: 6, endOnFailure: true });
        assert.ok(compared > 1000, `only ${compared} rows were compared`);
      });
    }
  }
});

describe("the native engine", { skip }, () => {
  const folder = writeVariant(scratch(), "smollm2");

  test("keeps 16-bit weights in 16 bits, and computes what their f32 copies would", async (t) => {
    for (const [name, round] of [
      ["qwen2", (values) => new Float32Array(new Float16Array(values))],
      [
        "llama3",
        (values) => new Float32Array(new Uint32Array(values.buffer).map((x) => x & ~0xffff).buffer),
      ],
    ]) {
      const wide = { ...variant(name), dtype: "F32" };
      for (const tensor of Object.values(wide.tensors)) tensor.values = round(tensor.values);
      const models = [writeVariant(scratch(), name), write(scratch(), wide)];
      const [half, full] = [await prepare(models[0]), await prepare(models[1])];
      assert.ok(half.weightBytes < 0.52 * full.weightBytes);
      const logitsOf = async (model) => plainPass(await open(t, model), range(30));
      assert.deepEqual(await logitsOf(models[0]), await logitsOf(models[1]));
    }
  });

  for (const name of ["gpt2", "smollm2", "qwen3", "uneven"]) {
    test(`reads shared pages once for several sequences, and gives each its own bits (${name})`, async (t) => {
      const engine = await open(t, writeVariant(scratch(), name), { threads: 2 });
      const random = seeded(3);
      const tokens = (length) => random.list(length, 100);
      await append(engine, 0, tokens(100));
      // Each continues an earlier cache, so they share different numbers of pages.
      for (const cache of range(9).slice(1)) {
        const shared = 64 + random.below(37);
        engine.fork(random.below(cache), cache, shared);
        await append(engine, cache, tokens(101 - shared + random.below(16)));
      }
      const parts = range(9).map((cache) => {
        const parents = range(1 + random.below(4)).map((row) => (row ? random.below(row) : -1));
        return { cache, tokens: tokens(parents.length), parents, firstLogitRow: 0 };
      });
      const together = await engine.forward(parts);
      for (const [i, part] of parts.entries())
        assert.ok(bitsOf(together[i]).equals(bitsOf((await engine.forward([part]))[0])));
    });
  }

  test("puts sequences in one tile only if most of their pages are shared", () => {
    const sequence = (pages) => ({ table: { pages, length: 16 * pages.length - 1 }, queries: 3 });
    const tiles = cutIntoTiles(
      [
        [0, 1, 2, 3, 7],
        [0, 4, 5, 6],
        [0, 1, 2, 8],
      ].map(sequence),
    );
    assert.deepEqual(
      tiles.map(({ runs, sharedPages }) => [runs.length, sharedPages]),
      [
        [2, 3],
        [1, 3],
      ],
    );
  });

  test("grows its buffers for a step of any size, and keeps its caches", async (t) => {
    const engine = await open(t, folder, { threads: 2 });
    await append(engine, 0, range(200));
    const [alone] = await engine.forward([chain(0, [7, 8])]);
    const crowd = await engine.forward(range(400).map(() => chain(0, [7, 8])));
    for (const logits of crowd) assert.deepEqual(logits, alone);
    await assertContinues(engine, 0, range(200));
  });

  test("refuses any token, parent, path or prefix that does not exist, and stays whole", async (t) => {
    const engine = await open(t, folder);
    const { vocabSize } = engine.limits;
    await append(engine, 0, [1, 2, 3]);
    const good = { cache: 0, tokens: [4, 5, 6], parents: [-1, 0, 0], firstLogitRow: 0 };
    for (const bad of [-1, 0.5, Number.NaN, vocabSize, 2 ** 32, undefined, "1"])
      await assert.rejects(engine.forward([{ ...good, tokens: [4, bad, 6] }]), /vocabulary/);
    for (const parents of [
      [0, 0, 0],
      [-1, 1, 0],
      [-1, 0, 7],
      [-1, -2, 0],
      [-1, 0],
      [-1, 0, 0.5],
    ])
      await assert.rejects(engine.forward([{ ...good, parents }]), /as its parent/);
    for (const firstLogitRow of [-1, 4, Number.NaN])
      await assert.rejects(engine.forward([{ ...good, firstLogitRow }]), /has no row/);

    const [logitsOf] = await engine.forwardLazily([good]);
    for (const row of [-1, 3, 0.5]) assert.throws(() => logitsOf(row), /has no row/);
    for (const rows of [[1], [0, 1, 2], [0, 3], [0, -1], [Number.NaN]])
      assert.throws(() => engine.keep(0, rows), /not a path/);
    assert.throws(() => engine.keep(1, [0]), /not a path/);
    for (const length of [-1, 4, 1.5]) assert.throws(() => engine.fork(0, 1, length), /no prefix/);
    await assertContinues(engine, 0, [1, 2, 3]);
    assert.throws(() => logitsOf(0), /replaced/);

    await engine.close();
    await assert.rejects(engine.forward([good]), /closed/);
    assert.throws(() => engine.fork(0, 1, 1), /closed/);
  });

  test("lets a row that is not a number spoil only its descendants, and no later sequence", async (t) => {
    const model = variant("llama3");
    model.tensors["model.embed_tokens.weight"].values[7 * model.config.hidden_size] = Number.NaN;
    for (const quant of QUANTS) {
      const engine = await open(t, write(scratch(), model), { quant });
      const expected = await plainPass(engine, [1, 2, 3]);
      const tree = {
        cache: 0,
        tokens: [1, 7, 2, 5, 3],
        parents: [-1, 0, 0, 1, 2],
        firstLogitRow: 0,
      };
      const [logitsOf] = await engine.forwardLazily([tree]);
      assert.deepEqual([0, 2, 4].map(logitsOf), expected);
      for (const row of [1, 3]) assert.ok(logitsOf(row).every(Number.isNaN));

      await append(engine, 0, new Array(16).fill(7));
      engine.release(0);
      await append(engine, 1, [1, 2]);
      assert.deepEqual((await engine.forward([chain(1, [3])]))[0], expected[2]);
    }
  });

  test("has room for its whole budget, however the caches are cut", async (t) => {
    const engine = await open(t, folder, { kvCacheMb: 1 });
    const { kvTokens, cacheLimits } = engine.limits;
    let left = kvTokens;
    for (const cache of range(cacheLimits.caches)) {
      // Each leaves fifteen slots of its last page empty, while there are tokens enough for that.
      const length = Math.min(left - (cacheLimits.caches - 1 - cache), 241);
      await append(engine, cache, range(length));
      left -= length;
    }
    assert.equal(left, 0);
    await assert.rejects(append(engine, 0, [1]), /KV cache is full/);
  });

  test("refuses packed weights of the wrong size, and runs on any of the right size", async (t) => {
    const model = writeVariant(scratch(), "uneven");
    const { weightsPath } = await prepare(model, { quant: "q4" });
    const { size } = statSync(weightsPath);
    writeFileSync(weightsPath, Uint8Array.from(seeded(1).list(size, 256)));
    const engine = await open(t, model, { quant: "q4" });
    assert.equal((await plainPass(engine, range(40))).length, 40);
    truncateSync(weightsPath, size - 1);
    await assert.rejects(open(t, model, { quant: "q4" }), /weights\.bin is damaged\. Delete/);
  });

  test("refuses a config.json whose heads do not fit", async () => {
    for (const [change, message] of [
      [{ num_key_value_heads: 3 }, /4 heads cannot be grouped on 3/],
      [{ num_attention_heads: 5 }, /cannot be divided among 5 heads/],
      [{ head_dim: 15 }, /even head size/],
      [{ head_dim: 32 }, /has shape \[64,64\]; config.json implies \[128,64\]/],
      [{ num_hidden_layers: 2 ** 30 }, /has no tensor model.layers.2/],
    ]) {
      const { config, tensors } = variant("smollm2");
      const model = write(scratch(), { config: { ...config, ...change }, tensors });
      await assert.rejects(prepare(model), message);
    }
  });

  test("has a fingerprint of its own for each cache precision", async () => {
    const flags = [{}, { kvType: "f32" }, { kvType: "f16" }, { engine: "onnx" }];
    const digests = [];
    for (const one of flags) digests.push((await prepare(folder, one)).digest);
    assert.deepEqual(
      digests.map((digest) => digests.indexOf(digest)),
      [0, 0, 2, 3],
    );
  });
});

test("a model opens at the precision that it was prepared in, whatever the flags", {
  skip,
}, async (t) => {
  const folder = writeVariant(scratch(), "smollm2");
  const { engine } = await openEngine(await prepare(folder), { threads: 1, quant: "q8" });
  t.after(() => engine.close());
  assert.deepEqual(await plainPass(engine, [5]), await plainPass(await open(t, folder), [5]));
});
