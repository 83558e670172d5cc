/** Shared prefixes and the order of prefills, through a whole backend on a simulated model. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { SimulatedVerifier } from "../../bench/sim/simulated-model.ts";
import { SimulatedPool } from "../../bench/sim/simulated-pool.ts";
import { measureChatTail } from "../../core/scheduler/kv-cache/chat-tail.ts";
import { UNLIMITED } from "../../core/scheduler/model.ts";
import { sleep } from "../../core/util/clock.ts";
import { sum } from "../../core/util/statistics.ts";
import { range } from "../support/random.ts";

const STEP_MS = 10;
const run = (from, length) => range(length).map((i) => from + i);

/** A backend whose steps all take as long, which records them and holds it to `cacheLimits`. */
function startPool({ kvTokens, ...backend } = {}) {
  const { reuse = "any", caches = Number.POSITIVE_INFINITY } = backend.cacheLimits ?? {};
  const batches = [];
  class Recording extends SimulatedVerifier {
    step(batch) {
      batches.push(batch);
      const results = super.step(batch);
      assert.ok(this.caches.size <= caches);
      return results;
    }

    fork(source, target, length) {
      const isWhole = length === this.caches.get(source).length;
      assert.ok(this.caches.size < caches);
      assert.ok(reuse === "any" || (reuse === "checkpoint" && isWhole));
      super.fork(source, target, length);
    }
  }
  const pool = new SimulatedPool({
    backends: 1,
    random: () => 0,
    stepMs: () => STEP_MS,
    delaysMs: () => [0],
    createVerifier: (options) => new Recording(options),
    kvTokens,
    backend,
  });
  const ask = async (tokens, { tenant, atMs = 0, signal, ...fields } = {}) => {
    await sleep(pool.clock, atMs);
    const sentAt = pool.clock.now();
    const request = { input: { tokens }, maxTokens: 8, ...fields };
    const commits = await Array.fromAsync(pool.answer(request, { tenant, signal }));
    return {
      tokens: commits.flatMap((commit) => commit.tokens),
      cached: commits.at(-1).finish.cachedTokens,
      firstSteps: (commits[0].readAt - sentAt) / STEP_MS,
    };
  };
  return {
    ask,
    clock: pool.clock,
    all: (answers) => pool.clock.run(Promise.all(answers)),
    computed: () => sum(batches.flat().map(({ tokens }) => tokens.length)),
    mostAtOnce: () => Math.max(...batches.map((batch) => batch.length)),
  };
}

const limited = (limits) => ({ cacheLimits: { ...UNLIMITED, ...limits } });
const tokensOf = (answers) => answers.map(({ tokens }) => tokens);

for (const reuse of ["any", "checkpoint"]) {
  test(`32 requests on one 4,000-token prefix all run in 20,000 tokens of cache (${reuse})`, async () => {
    const prompts = range(32).map((i) => [...range(4000), ...run(5000 + 20 * i, 20)]);
    const pool = startPool({ kvTokens: 20_000, ...limited({ reuse }) });
    const answers = await pool.all(prompts.map((one) => pool.ask(one, { maxTokens: 100 })));
    assert.equal(pool.mostAtOnce(), 32);
    assert.equal(pool.computed(), 4000 + 32 * (20 + 99), "the prefix is computed once");
    assert.deepEqual(
      answers.map(({ cached }) => cached),
      [0, ...range(31).map(() => 4000)],
    );
    const alone = startPool();
    const [last] = await alone.all([alone.ask(prompts[31], { maxTokens: 100 })]);
    assert.deepEqual(answers[31].tokens, last.tokens);
  });

  test(`the choices of one request share its prompt (${reuse})`, async () => {
    const pool = startPool({ kvTokens: 1500, ...limited({ reuse }) });
    const choices = range(8).map((seed) => plainGeneration({ seed }).sampling);
    await pool.all(choices.map((sampling) => pool.ask(range(1000), { sampling })));
    assert.deepEqual([pool.mostAtOnce(), pool.computed()], [8, 999 + 8 * 8]);
  });
}

test("nothing is shared between scopes", async () => {
  const pool = startPool();
  const answers = await pool.all(
    ["a", "b", "a"].map((cacheScope) => pool.ask(range(600), { cacheScope })),
  );
  assert.deepEqual(
    answers.map(({ cached }) => cached),
    [0, 0, 599],
  );
});

test("a conversation keeps its history while others use its system prompt", async () => {
  const pool = startPool();
  const [first, other] = [run(3000, 50), run(4000, 50)].map((own) => [...range(2000), ...own]);
  const [{ tokens }] = await pool.all([pool.ask(first)]);
  await pool.all([pool.ask(other)]);
  const [second] = await pool.all([pool.ask([...first, ...tokens, 1, 2])]);
  assert.equal(second.cached, 2050 + 7);
});

test("those that wait for a prefix go on when the request that computes it is cancelled", async () => {
  const pool = startPool();
  const leaving = new AbortController();
  pool.clock.after(3.5 * STEP_MS, () => leaving.abort());
  const leader = pool.ask([...range(2000), 1], { signal: leaving.signal }).catch(() => {});
  const followers = [2, 3].map((last) => pool.ask([...range(2000), last], { atMs: 1 }));
  const [, ...answers] = await pool.all([leader, ...followers]);
  assert.ok(answers.every(({ tokens }) => tokens.length === 8));
  assert.equal(pool.computed(), 2000 + 2 * 8);
});

test("a cache that is too small preempts, and every kind of reuse gives the same answers", async () => {
  const prompts = range(12).map((i) => [...run(100 * (i % 2), 150), ...run(1000 + i, 5 + i)]);
  const answer = async (options) => {
    const pool = startPool(options);
    const asked = prompts.map((one, i) => pool.ask(one, { maxTokens: 60, atMs: 25 * i }));
    return tokensOf(await pool.all(asked));
  };
  const expected = await answer();
  for (const reuse of ["any", "checkpoint", "none"]) {
    for (const limits of [{}, { caches: 2, running: 1 }, { caches: 5, running: 4 }])
      assert.deepEqual(await answer({ kvTokens: 420, ...limited({ reuse, ...limits }) }), expected);
  }
});

test("with checkpoints, a prefix that two prompts shared is there for the third", async () => {
  const pool = startPool(limited({ reuse: "checkpoint" }));
  const cached = [];
  for (const own of [1000, 2000, 3000, 3000])
    cached.push((await pool.all([pool.ask([...range(500), ...run(own, 40)])]))[0].cached);
  assert.deepEqual(cached, [0, 0, 500, 539]);
});

test("with checkpoints, a second turn reuses all that the template keeps of the first", async () => {
  const tokenizer = {
    encodePrompt: async ({ messages }, { reasoningEffort }) => [
      ...messages.flatMap(({ content }) => [99, ...range(content.length)]),
      99,
      ...(reasoningEffort === "none" ? [90, 91, 92, 93] : [90, 94]),
    ],
  };
  const model = { tokenizer, ...limited({ reuse: "checkpoint", caches: 2, running: 1 }) };
  const chatTail = await measureChatTail(model);
  for (const reasoningEffort of [undefined, "none"]) {
    const pool = startPool({ ...model, chatTail, capabilities: ["prompt_options"] });
    const messages = [];
    const cached = [];
    for (const _ of range(3)) {
      messages.push({ role: "user", content: "x".repeat(49) });
      const [answer] = await pool.all([pool.ask([], { input: { messages }, reasoningEffort })]);
      cached.push(answer.cached);
      messages.push({ role: "assistant", content: "x".repeat(9) });
    }
    assert.deepEqual(cached, [0, 51, 111]);
  }
});

test("a 10-token prompt starts within a few steps of arriving amid a 16,000-token prefill", async () => {
  for (const tenant of ["other", "same"]) {
    const pool = startPool({ kvTokens: 20_000 });
    const [, , short] = await pool.all([
      pool.ask(range(16_000), { tenant: "same" }),
      pool.ask(run(20_000, 16_000), { tenant: "same", atMs: 1 }),
      pool.ask(run(50_000, 10), { tenant, atMs: 55 }),
    ]);
    assert.ok(short.firstSteps <= 2, `${short.firstSteps} steps`);
  }
});

test("a stream of short prompts leaves a long one half of every step", async () => {
  const pool = startPool({ prefillChunk: 100 });
  const stream = range(120).map((i) =>
    pool.ask(run(10_000 + 100 * i, 60), { atMs: 1 + 5 * i, maxTokens: 1 }),
  );
  const [long, short] = await pool.all([pool.ask(range(3000)), ...stream]);
  assert.ok(long.firstSteps <= 3000 / 50, `${long.firstSteps} steps`);
  assert.ok(short.firstSteps <= 3, `${short.firstSteps} steps`);
});

test("prompts of like lengths go one after another", async () => {
  const pool = startPool({ prefillChunk: 100 });
  const answers = await pool.all([pool.ask(range(1000)), pool.ask(run(2000, 900), { atMs: 1 })]);
  assert.deepEqual(
    answers.map(({ firstSteps }) => Math.round(firstSteps)),
    [10, 19],
  );
});
