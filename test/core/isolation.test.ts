/** A fault in one sequence, or in a policy, must leave the others as they were. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { simulatedModel } from "../../bench/sim/simulated-model.ts";
import { SimulatedPool } from "../../bench/sim/simulated-pool.ts";
import { POLICIES } from "../../core/scheduler/policies/policies.ts";
import { sleep } from "../../core/util/clock.ts";
import { range } from "../support/random.ts";
import { createVerifier, logprobAt } from "../support/scoring-backend.ts";

const POOL = { backends: 1, random: () => 0, stepMs: (rows) => 20 + rows / 8, delaysMs: () => [1] };
const FAULTY_SEED = 2;
const boom = () => {
  throw new TypeError("boom");
};
const requestFor = (seed, speculation = {}) => ({
  ...plainGeneration({ seed }),
  input: { tokens: range(12) },
  maxTokens: 60,
  speculation: { minNodes: 4, maxNodes: 8, edgeOnly: false, ...speculation },
});

/** A pool that counts how often answers are opened, and keeps its backends' error reports. */
function poolWith({ backend, ...options } = {}) {
  const errors = [];
  const onStepError = (error) => errors.push(error.message);
  const pool = new SimulatedPool({ ...POOL, ...options, backend: { ...backend, onStepError } });
  const open = pool.dispatcher.open.bind(pool.dispatcher);
  const jobs = [];
  pool.dispatcher.open = (job) => jobs.push(job) && open({ ...job, ...options.job });
  return Object.assign(pool, { errors, jobs });
}

/** Each request's tokens and accepted drafts, or its error's code. */
function answerAll(pool, requests) {
  const read = async (request) => {
    const commits = await Array.fromAsync(pool.answer(request));
    const all = (field) => commits.flatMap((commit) => commit[field]);
    return { tokens: all("tokens"), accepted: all("acceptedFrom").length };
  };
  return pool.clock.run(Promise.all(requests.map((one) => read(one).catch(({ code }) => code))));
}

const tokensOf = (answers) => answers.map((answer) => answer.tokens ?? answer);
const expected = tokensOf(
  await answerAll(
    poolWith(),
    range(4).map((seed) => requestFor(seed)),
  ),
);

const DRAFTER_FAULTS = {
  "cannot be opened": boom,
  "throws as it learns": (drafting) => Object.assign(drafting, { commit: boom }),
  "throws as it drafts": (drafting) => Object.assign(drafting, { draft: boom }),
  "throws as it closes": (drafting) => Object.assign(drafting, { close: boom }),
  "gives chances that are not numbers": (drafting) => {
    const draft = drafting.draft.bind(drafting);
    const spoil = (tree) => ({ ...tree, chances: tree.chances.map(() => Number.NaN) });
    return Object.assign(drafting, { draft: (...args) => spoil(draft(...args)) });
  },
};

for (const place of ["a backend", "the edge"]) {
  for (const [fault, spoil] of Object.entries(DRAFTER_FAULTS)) {
    test(`when one drafter on ${place} ${fault}, every answer goes on`, async () => {
      const edgeOnly = place === "the edge";
      const pool = poolWith();
      const open = pool.drafter.open.bind(pool.drafter);
      pool.drafter.open = (subject) =>
        subject.seed === FAULTY_SEED ? spoil(open(subject)) : open(subject);
      const requests = range(4).map((seed) => requestFor(seed, { edgeOnly }));
      const answers = await answerAll(pool, requests);
      assert.deepEqual(tokensOf(answers), expected);
      assert.equal(pool.jobs.length, 4, "no answer is opened again");
      assert.ok(answers.every(({ accepted }, seed) => seed === FAULTY_SEED || accepted > 10));
    });
  }
}

const POLICY_NAMES = [
  "worthAwaiting",
  "formBatch",
  "owedNodes",
  "chooseBudget",
  "nextToAdmit",
  "nextToEvict",
];
for (const policy of POLICY_NAMES) {
  test(`when the policy ${policy} throws, answers go on and the cause is reported`, async () => {
    let isBroken = false;
    const policies = {
      ...POLICIES,
      [policy]: (...args) => (isBroken ? boom() : POLICIES[policy](...args)),
    };
    const pool = poolWith({ backend: { policies, maxRunning: 3 } });
    isBroken = true;
    const answers = await answerAll(
      pool,
      range(4).map((seed) => requestFor(seed)),
    );
    assert.deepEqual(tokensOf(answers), expected);
    assert.equal(pool.jobs.length, 4);
    assert.match(pool.errors[0], /boom/);
    assert.ok(pool.errors.length < 12, `${pool.errors.length} reports`);
  });
}

test("a sequence whose output cannot be decoded fails alone", async () => {
  const { vocabulary } = simulatedModel(POOL);
  const bytesOf = (token) => (token === 999 ? boom() : vocabulary.bytesOf(token));
  const pool = poolWith({ backend: { vocabulary: { ...vocabulary, bytesOf } } });
  const faulty = { ...requestFor(9), input: { tokens: [999] }, echo: true };
  const answers = await answerAll(pool, [...range(4).map((seed) => requestFor(seed)), faulty]);
  assert.deepEqual(tokensOf(answers), [...expected, "internal_error"]);
  assert.equal(pool.jobs.length, 5);
  assert.match(pool.errors[0], /boom/);
});

test("a request that no frame can hold, or that a backend would refuse, fails alone", async () => {
  const pool = poolWith();
  const huge = { ...requestFor(9), input: { text: "1".repeat(9 * 2 ** 20) } };
  const invalid = { ...requestFor(9), input: { messages: [] } };
  const answers = await answerAll(pool, [
    ...range(4).map((seed) => requestFor(seed)),
    huge,
    invalid,
  ]);
  assert.deepEqual(tokensOf(answers), [...expected, "request_too_large", "internal_error"]);
  assert.equal(pool.jobs.length, 6);
});

const scored = (length, topLogprobs = 20) => ({
  ...plainGeneration(),
  input: { tokens: range(length) },
  maxTokens: 1,
  echo: true,
  topLogprobs,
});

test("an edge that takes no echo frames is refused a long echo, before any of it is scored", async () => {
  const pool = poolWith({ createVerifier });
  assert.deepEqual(await answerAll(pool, [scored(14_000)]), ["request_too_large"]);
  assert.ok(pool.clock.now() < 20, `refused after ${pool.clock.now()} ms`);
});

test("a prompt that is preempted while it is scored keeps each score in its place", async () => {
  const pool = poolWith({ createVerifier, kvTokens: 700, backend: { prefillChunk: 2 } });
  const growing = { ...plainGeneration(), input: { tokens: [7] }, maxTokens: 600 };
  const echoing = sleep(pool.clock, 100).then(() => Array.fromAsync(pool.answer(scored(500, 0))));
  const [, [{ echo }]] = await pool.clock.run(
    Promise.all([Array.fromAsync(pool.answer(growing)), echoing]),
  );
  assert.deepEqual(
    echo.logprobs.slice(1).map(({ logprob }) => logprob),
    range(500).slice(1).map(logprobAt),
  );
});

test("a backend with room for one admits a second tenant, and refuses more from the first", async () => {
  const pool = new SimulatedPool({ ...POOL, backend: { maxRunning: 1, maxWaiting: 0 } });
  const ask = async (tenant, afterMs) => {
    await sleep(pool.clock, afterMs);
    return Array.fromAsync(pool.answer(requestFor(afterMs), { tenant })).then(
      () => "answered",
      (error) => error.code,
    );
  };
  const outcomes = await pool.clock.run(Promise.all([ask("a", 0), ask("a", 50), ask("b", 100)]));
  assert.deepEqual(outcomes, ["answered", "overloaded", "answered"]);
});
