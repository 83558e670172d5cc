/** The `llama` engine's trial at start-up, its warnings and its memory budget. */
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { Model } from "../../gpu-backend/engines/llama-cpp/ffi/model.ts";
import { LlamaEngine } from "../../gpu-backend/engines/llama-cpp/llama-engine.ts";
import { LoadedModel } from "../../gpu-backend/engines/llama-cpp/loaded-model.ts";
import { fallBack } from "../../gpu-backend/engines/llama-cpp/strategy.ts";
import { runReference, runTrial } from "../../gpu-backend/engines/llama-cpp/trial.ts";
import { append, chain, largestGap, splitLogits } from "../support/engine.ts";
import { openGguf, openPlain } from "../support/gguf/engines.ts";
import { range, seeded } from "../support/random.ts";
import { runRandomSchedule } from "../support/random-schedule.ts";
import { scratch } from "../support/scratch.ts";
import { rewrite, writeGguf } from "../support/tiny-gguf.ts";

const gguf = (kind, options) => writeGguf(scratch(), kind, options);
const verdicts = (checks) =>
  checks.map(({ name, passed }) => `${name} ${passed ? "passed" : "failed"}`);

describe("the trial at start-up", () => {
  test("names the check at which an engine keeps a rejected node, or forks too much", async (t) => {
    const path = gguf("smollm2");
    const { engine } = await openGguf(t, path);
    using model = new Model(path, {});
    using context = model.openContext({ n_threads: 1, n_threads_batch: 1 }, "No context.");
    const reference = runReference(context, 24);
    const tryWith = async (changes) => {
      const methods = ["forward", "keep", "fork", "release"].map((name) => [
        name,
        engine[name].bind(engine),
      ]);
      const changed = { limits: engine.limits, ...Object.fromEntries(methods), ...changes };
      return verdicts(await runTrial(changed, reference));
    };
    assert.deepEqual(await tryWith({}), ["batching passed", "drafts passed", "reuse passed"]);
    const forward = (parts) =>
      engine.forward(parts.map((part) => chain(part.cache, part.tokens, part.firstLogitRow)));
    const keep = (cache, rows) => engine.keep(cache, range(rows.at(-1) + 1));
    assert.deepEqual(await tryWith({ forward, keep }), ["batching passed", "drafts failed"]);
    const fork = (source, target, length) => engine.fork(source, target, length + 4);
    assert.equal((await tryWith({ fork })).at(-1), "reuse failed");

    const fail = () => assert.fail("No memory.");
    assert.deepEqual(await tryWith({ forward: fail }), ["batching failed"]);
    assert.equal((await tryWith({ fork: fail })).at(-1), "reuse failed");
    for (const spoiled of [[4], [4, 5, 6, 7]]) {
      let passes = 0;
      const spoil = async (parts) => {
        const logits = await engine.forward(parts);
        return spoiled.includes(++passes) ? logits.map((rows) => rows.fill(Number.NaN)) : logits;
      };
      assert.deepEqual(await tryWith({ forward: spoil }), ["batching failed"]);
    }
  });

  test("refuses a model whose every pass fails, and says why", async (t) => {
    t.mock.method(LlamaEngine.prototype, "forward", async () => assert.fail("No memory."));
    await assert.rejects(
      openGguf(t, gguf("smollm2")),
      /batching at start-up \(No memory\), even alone/,
    );
  });

  test("reaches sparse attention, and leaves a unified cache in which it runs dense", async (t) => {
    const path = gguf("minimax-m3");
    const unified = { pools: "unified", branching: "tree", reuse: "any" };
    const { engine, trial, notices } = await openGguf(t, path, {}, unified);
    assert.deepEqual(verdicts(trial.checks).slice(0, 2), ["batching failed", "batching passed"]);
    assert.match(notices[0], /minimax-m3 model failed the trial of batching.*a cache of its own/);
    const tokens = seeded(3).list(200, 256);
    const rows = splitLogits(engine, (await engine.forward([chain(0, tokens)]))[0]);
    assert.ok(largestGap(rows.at(-1), openPlain(t, path)(tokens).at(-1)) < 1e-4);
  });

  test("falls back a step at a time, and the most cautious strategy works", async (t) => {
    let strategy = { pools: "unified", branching: "tree", reuse: "any" };
    for (const check of ["drafts", "drafts", "reuse", "reuse", "batching", "batching"])
      strategy = fallBack(strategy, check).strategy;
    assert.deepEqual(strategy, { pools: "single", branching: "none", reuse: "none" });
    assert.equal(fallBack(strategy, "batching"), undefined);

    const path = gguf("qwen35");
    const { engine } = await openGguf(t, path, {}, strategy);
    const { gaps } = await runRandomSchedule(engine, openPlain(t, path), seeded(1), { steps: 10 });
    assert.ok(gaps.length > 0 && Math.max(...gaps) < 1e-4);
  });

  test("passes a long window, and is then not repeated", async (t) => {
    process.env.OUTRIDER_CACHE = scratch();
    const path = gguf("gemma4", { more: { "gemma4.attention.sliding_window": 300 } });
    const { trial } = await openGguf(t, path);
    assert.ok(trial.tokens > 300 && trial.checks.every((check) => check.passed));
    const { mock } = t.mock.method(LoadedModel.prototype, "runReference");
    assert.deepEqual((await openGguf(t, path)).trial, trial);
    assert.equal(mock.callCount(), 0);
    await openGguf(t, path, { kvType: "f16" });
    assert.equal(mock.callCount(), 1);
  });

  test("refuses a model whose logits are not numbers", async (t) => {
    const path = rewrite(gguf("smollm2"), (bytes) => {
      const nan = Buffer.from(Float32Array.of(Number.NaN).buffer);
      return bytes.fill(nan, bytes.length - 256);
    });
    await assert.rejects(openGguf(t, path), /llama model's logits are not numbers/);
  });
});

test("llama.cpp's warnings reach the operator", async (t) => {
  const more = { "tokenizer.ggml.pre": undefined };
  const { notices } = await openGguf(t, gguf("smollm2", { more }));
  assert.ok(notices.some((notice) => /^llama\.cpp warns: missing pre-tokenizer type/.test(notice)));
});

test("a cache whose state cannot roll back is lost, and never read", async (t) => {
  const { engine } = await openGguf(t, gguf("qwen35"));
  for (const cache of [0, 1]) await append(engine, cache, range(9));
  await engine.forward([chain(0, range(20))]);
  await engine.forward([chain(1, [1])]);
  engine.keep(1, [0]);
  await assert.rejects(engine.forward([chain(0, [1])]), /is lost/);
  assert.throws(() => engine.fork(0, 2, 9), /is lost/);
});

describe("the memory budget", () => {
  for (const kind of ["qwen3", "gemma4", "qwen35", "qwen35-mtp", "minimax-m3", "deepseek4"]) {
    test(`holds every cache and state of ${kind}, and is mostly used`, async (t) => {
      const { cacheBytes, engine } = await openGguf(t, gguf(kind), {
        maxRunning: 32,
        kvCacheMb: 8,
      });
      assert.ok(cacheBytes <= 8 * 2 ** 20 && cacheBytes > 6 * 2 ** 20, `${cacheBytes} bytes`);
      const { caches, running } = engine.limits.cacheLimits;
      assert.ok(running >= 1 && running < caches);
    });
  }

  test("a state that is dear gets fewer sequences, and the operator is told", async (t) => {
    const flags = { maxRunning: 32, kvCacheMb: 1 };
    const limitsWith = async (more) =>
      (await openGguf(t, gguf("qwen35"), { ...flags, ...more })).engine.limits.cacheLimits;
    const { engine, notices } = await openGguf(t, gguf("qwen35"), flags);
    const { running, depth } = engine.limits.cacheLimits;
    assert.equal(depth, 4);
    assert.match(
      notices.at(-1),
      new RegExp(`Only ${running} of --max-running 32 .*--rollback-depth`),
    );
    const plain = await limitsWith({ rollbackDepth: 0 });
    assert.equal(plain.branching, "none");
    assert.ok(plain.running >= 4 * running);
    await assert.rejects(
      openGguf(t, gguf("deepseek4"), { kvCacheMb: 1 }),
      /This model needs --kv-cache-mb \d+ at least/,
    );
  });

  test("window layers are sized by the window, and forks never exhaust their cells", async (t) => {
    const window = 128;
    const more = { "gpt-oss.attention.sliding_window": window, "gpt-oss.context_length": 4096 };
    const path = gguf("gpt-oss", { more });
    const { engine, cacheBytes } = await openGguf(t, path);
    // Each of the two layers takes 256 bytes for a token.
    const { kvTokens, cacheLimits } = engine.limits;
    assert.ok(cacheBytes < 1.2 * 256 * kvTokens, `${cacheBytes} bytes for ${kvTokens} tokens`);

    // Each fork shares a window with cache 0, and then both leave it behind.
    const tokens = seeded(4).list(window, 256);
    await append(engine, 0, tokens);
    for (let cache = 1; cache < cacheLimits.caches; cache++) {
      engine.fork(0, cache, cache * window);
      for (const one of [0, cache]) await append(engine, one, tokens);
    }
    await append(engine, 0, seeded(5).list(512, 256));
    const [logits] = await engine.forward([chain(2, [9])]);
    const expected = openPlain(t, path)([...tokens, ...tokens, ...tokens, 9]).at(-1);
    assert.ok(largestGap(logits, expected) < 1e-4);
  });
});
