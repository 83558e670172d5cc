import assert from "node:assert/strict";
import { test } from "node:test";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { SimulatedPool } from "../../bench/sim/simulated-pool.ts";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { streamWithFailover } from "../../core/dispatch/failover.ts";
import { sleep } from "../../core/util/clock.ts";
import { range, seeded } from "../support/random.ts";
import { createVerifier, logprobAt } from "../support/scoring-backend.ts";

const { signal } = new AbortController();

/** Follows a source that always throws. */
async function failing(error, seed = 1) {
  const [clock, tries, problems] = [new VirtualClock(), [], []];
  const events = streamWithFailover({
    clock,
    signal,
    random: seeded(seed),
    retriesReported: true,
    onFailure: (problem) => problems.push(problem),
    async open() {
      tries.push(clock.now());
      throw error;
    },
  });
  const thrown = await clock.run(Array.fromAsync(events).catch((thrown) => thrown));
  return { thrown, tries, problems };
}

test("an overloaded object is not called again, even if its error is also retryable", async () => {
  const error = Object.assign(new Error("Too many requests."), {
    overloaded: true,
    retryable: true,
  });
  const { thrown, tries, problems } = await failing(error);
  assert.deepEqual([thrown.code, tries, problems], ["overloaded", [0], ["Too many requests."]]);
});

test("an error that is not retryable is passed on as it is", async () => {
  const error = new TypeError("x is not a function");
  const { thrown, tries } = await failing(error);
  assert.deepEqual([thrown, tries], [error, [0]]);
});

test("a retryable error is retried with jitter, and no backend is blamed for it", async () => {
  const error = Object.assign(new Error("Network connection lost."), { retryable: true });
  const [one, other] = [await failing(error, 1), await failing(error, 2)];
  assert.ok(one.tries.length > 10 && one.tries.slice(1).every((at) => !other.tries.includes(at)));
  assert.equal(one.problems.length, one.tries.length);
  assert.equal(one.thrown.code, "sequence_lost");
  assert.doesNotMatch(one.thrown.message, /backend/);
});

const PROMPT_TOKENS = 1500;

/** A long echo on a simulated pool. `streamsScores` says, for each attempt, whether it comes in pieces. */
function echoOn(pool, streamsScores = () => true, fields = {}) {
  const input = { tokens: range(PROMPT_TOKENS) };
  const generation = {
    ...plainGeneration(),
    input,
    echo: true,
    topLogprobs: 20,
    maxTokens: 1,
    ...fields,
  };
  const job = { tenant: "", model: "simulated", generation };
  let attempts = 0;
  const open = (progress) =>
    pool.dispatcher.open({ ...job, progress, streamsScores: streamsScores(attempts++) });
  return streamWithFailover({ clock: pool.clock, signal, retriesReported: true, open });
}

const poolOf = (options) =>
  new SimulatedPool({
    backends: 2,
    random: () => 0,
    stepMs: () => 5,
    delaysMs: () => [1],
    createVerifier,
    ...options,
  });

function assertWholeEcho(events) {
  const pieces = events.flatMap((event) => (event.type === "echo" ? event : (event.echo ?? [])));
  assert.equal(pieces.map(({ text }) => text).join(""), ` ${range(PROMPT_TOKENS).join(" ")}`);
  assert.deepEqual(
    pieces.flatMap(({ logprobs }) => logprobs.map(({ logprob }) => logprob)).slice(1),
    range(PROMPT_TOKENS).slice(1).map(logprobAt),
  );
}

for (const [next, streamsScores] of [
  ["another", () => true],
  ["one that sends no pieces", (attempt) => attempt === 0],
]) {
  test(`an echo whose backend dies is finished by ${next}, with no score lost or repeated`, async () => {
    const pool = poolOf();
    const read = async () => {
      const events = [];
      for await (const event of echoOn(pool, streamsScores))
        if (events.push(event) === 5) pool.kill("http://backend-0");
      return events;
    };
    assertWholeEcho(await pool.clock.run(read()));
  });
}

test("an echo survives frames that are lost or come twice", async () => {
  const random = seeded(3);
  let frames = 0;
  const delaysMs = () => (++frames < 200 && random() < 0.05 ? random.pick([[], [1, 1]]) : [1]);
  const pool = poolOf({ delaysMs });
  assertWholeEcho(await pool.clock.run(Array.fromAsync(echoOn(pool))));
});

test("a backend sends a reader that has stopped only a few thousand scores", async () => {
  for (const fields of [{}, { echo: false, maxTokens: 1000 }]) {
    const pool = poolOf({ backends: 1 });
    const events = echoOn(pool, () => true, fields);
    await pool.clock.run(events.next().then(() => sleep(pool.clock, 5000)));
    const [sequence] = pool.backends.get("http://backend-0").scheduler.queues.running;
    const scores = 21 * (sequence.echo?.scored ?? sequence.length);
    assert.ok(scores > 1000 && scores < 6000, `${scores} scores`);
    assert.ok((await pool.clock.run(Array.fromAsync(events))).at(-1).finish);
  }
});
