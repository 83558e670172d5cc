/** What the backend relies on, of every engine. */
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import reference from "../fixtures/tiny.json" with { type: "json" };
import { withoutCompiler } from "../support/compiler.ts";
import {
  append,
  assertClose,
  assertContinues,
  chain,
  checkTrees,
  openTestEngine,
  plainPass,
  sampledLogits,
  splitLogits,
} from "../support/engine.ts";
import { openGguf, openPlain } from "../support/gguf/engines.ts";
import { range, seeded } from "../support/random.ts";
import { runRandomSchedule } from "../support/random-schedule.ts";
import { scratch } from "../support/scratch.ts";
import { writeVariant } from "../support/tiny-checkpoint.ts";
import { writeGguf } from "../support/tiny-gguf.ts";

process.env.OUTRIDER_CACHE = scratch();

const ENGINES = {
  native: (name, flags) =>
    openTestEngine(writeVariant(scratch(), name), { engine: "native", ...flags }),
  onnx: (name, flags) =>
    openTestEngine(writeVariant(scratch(), name), { engine: "onnx", ...flags }),
  llama: (name, flags) =>
    openTestEngine(writeGguf(scratch(), name), { device: "cpu", kvType: "f32", ...flags }),
};

for (const [name, open] of Object.entries(ENGINES)) {
  describe(`the ${name} engine`, { skip: name === "native" && withoutCompiler }, () => {
    for (const model of ["smollm2", "qwen3"]) {
      test(`gives transformers' logits for ${model}`, async () => {
        assertClose(await sampledLogits(await open(model)), reference.logits[model].flat(), 1e-3);
      });
    }

    test("gives each node of a batch of trees the logits of its path", async () => {
      await checkTrees(await open("qwen3"), seeded(4), { rounds: 6, nodes: 40, tolerance: 1e-4 });
    });

    test("packs a prompt, a tree and a plain step, and returns only the rows wanted", async () => {
      const engine = await open("smollm2");
      await append(engine, 1, [1, 2, 3]);
      await append(engine, 2, range(70));
      const tree = { cache: 1, tokens: [4, 5, 6, 7], parents: [-1, 0, 0, 2], firstLogitRow: 2 };
      const parts = [chain(0, range(90), 90), tree, chain(2, [8]), chain(3, [9, 9, 8], 2)];
      const got = (await engine.forward(parts)).map((logits) => splitLogits(engine, logits));
      assert.deepEqual(
        got.map((rows) => rows.length),
        [0, 2, 1, 1],
      );
      const paths = [
        [1, 2, 3, 4, 6],
        [1, 2, 3, 4, 6, 7],
        [...range(70), 8],
        [9, 9, 8],
      ];
      for (const [i, row] of got.flat().entries())
        assertClose(row, (await plainPass(engine, paths[i])).at(-1), 1e-4);
    });

    test("keeps the path that it is told to, and nothing of a part that is not kept", async () => {
      const engine = await open("smollm2");
      for (const cache of [0, 1]) await append(engine, cache, [1, 2]);
      const tree = { tokens: [3, 4, 5, 6, 7], parents: [-1, 0, 0, 2, 3], firstLogitRow: 5 };
      await engine.forward([0, 1].map((cache) => ({ ...tree, cache })));
      engine.keep(0, [0, 2, 3]);
      await assertContinues(engine, 0, [1, 2, 3, 5, 6]);
      await assertContinues(engine, 1, [1, 2]);
    });

    test("shares a prefix with a fork, which outlives its source", async () => {
      const engine = await open("smollm2");
      await append(engine, 0, [5, 6, 7, 8]);
      engine.fork(0, 1, 3);
      await append(engine, 1, [2]);
      await assertContinues(engine, 0, [5, 6, 7, 8]);
      engine.release(0);
      await append(engine, 2, [1, 2, 3, 4]);
      await assertContinues(engine, 1, [5, 6, 7, 2]);
      engine.fork(1, 1, 2);
      await assertContinues(engine, 1, [5, 6]);
    });

    test("refuses to overfill, and has room again after each eviction", async () => {
      const engine = await open("qwen3", { kvCacheMb: 1 });
      const { kvTokens } = engine.limits;
      const random = seeded(7);
      const held = new Map();
      const fill = async (cache) => {
        held.set(cache, random.list(100, 256));
        await append(engine, cache, held.get(cache));
      };
      const fitting = Math.floor(kvTokens / 100);
      for (const cache of range(fitting)) await fill(cache);
      await assert.rejects(async () => {
        for (const extra of range(4)) await append(engine, -1 - extra, range(100));
      }, /KV cache is full/);
      for (const extra of range(4)) engine.release(-1 - extra);

      for (const round of range(300)) {
        engine.release(round);
        held.delete(round);
        await fill(fitting + round);
      }
      const [[cache, tokens], ...others] = held;
      for (const [other] of others) engine.release(other);
      await assertContinues(engine, cache, tokens);
    });

    test("fills a context to its last position, and refuses the next", async () => {
      const engine = await open("smollm2");
      const tokens = seeded(8).list(engine.limits.contextLength - 1, 256);
      for (let at = 0; at < tokens.length; at += 100)
        await append(engine, 0, tokens.slice(at, at + 100));
      await assertContinues(engine, 0, tokens);
      await assert.rejects(engine.forward([chain(0, [1, 2])]), /context/);
      await assertContinues(engine, 0, tokens);
    });

    test("takes --context-size up to what the model and the cache allow", async () => {
      assert.equal((await open("smollm2", { contextSize: 130 })).limits.contextLength, 130);
      await assert.rejects(open("smollm2", { contextSize: 257 }), /can be 256 at most/);
    });
  });
}

describe("the llama engine gives the logits of one plain sequence", () => {
  // Gemma's GELU is read from a table of f16 values, which magnifies differences in rounding.
  const [EXACT, GELU] = [1e-4, 5e-3];
  for (const [memory, model, branching, reuse, tolerance, steps = 60] of [
    ["full attention", "qwen3", "tree", "any", EXACT],
    ["a sliding window", "gemma4", "chain", "checkpoint", GELU],
    ["a sliding window with sinks", "gpt-oss", "chain", "checkpoint", EXACT],
    ["a recurrent state", "recurrent", "none", "checkpoint", EXACT],
    ["convolutions and attention", "hybrid", "chain", "checkpoint", EXACT],
    ["a delta net and attention", "qwen35", "chain", "checkpoint", EXACT, 100],
    ["a delta net and an MTP head", "qwen35-mtp", "chain", "checkpoint", EXACT],
    ["sparse attention", "deepseek32", "tree", "any", EXACT, 20],
    ["sparse attention and an MTP head", "glm-dsa-mtp", "tree", "any", EXACT, 20],
    ["sparse blocks", "minimax-m3", "chain", "any", EXACT],
    ["compressed attention", "deepseek4", "chain", "checkpoint", EXACT, 20],
  ]) {
    test(`with ${memory}, in batches, after rollbacks and from reused prefixes`, async (t) => {
      const path = writeGguf(scratch(), model);
      const { engine, trial } = await openGguf(t, path, { maxRunning: 8 });
      const { cacheLimits } = engine.limits;
      assert.deepEqual([cacheLimits.branching, cacheLimits.reuse], [branching, reuse]);
      assert.equal(cacheLimits.headDepth, model.endsWith("-mtp") ? 4 : undefined);
      assert.ok(trial.checks.every((check) => check.passed));

      const seen = await runRandomSchedule(engine, openPlain(t, path), seeded(1), { steps });
      assert.ok(Math.max(...seen.gaps) < tolerance, `the largest gap is ${Math.max(...seen.gaps)}`);
      // Every window and sparse budget is 16 tokens at most.
      assert.ok(seen.longest > 48 && seen.forks > 3, JSON.stringify([seen.longest, seen.forks]));
      assert.equal(seen.rollbacks > 10, branching !== "none");
    });
  }
});
