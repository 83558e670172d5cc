import assert from "node:assert/strict";
import { test } from "node:test";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { loadCurve } from "../../bench/sim/load-curve.ts";
import { SimulatedPool } from "../../bench/sim/simulated-pool.ts";
import { emptyDraft } from "../../core/protocol/draft.ts";
import { LEASE_MS, WINDOW_TOKENS } from "../../core/protocol/frames.ts";
import { StepCost } from "../../core/scheduler/policies/step-cost.ts";
import { sleep } from "../../core/util/clock.ts";
import { sum } from "../../core/util/statistics.ts";
import { rowsStep } from "../support/costs.ts";
import { range } from "../support/random.ts";

const ON = { minNodes: 0, maxNodes: 32, edgeOnly: false };
const OFF = { ...ON, maxNodes: 0 };

const poolOf = ({ roundTripMs = 2, ...options } = {}) =>
  new SimulatedPool({
    backends: 1,
    random: () => 0,
    stepMs: (rows) => 20 + 0.4 * rows,
    delaysMs: () => [roundTripMs / 2],
    ...options,
  });

async function answer(pool, speculation, fields) {
  const commits = await Array.fromAsync(pool.answer({ maxTokens: 200, speculation, ...fields }));
  return {
    commits,
    tokens: commits.flatMap((commit) => commit.tokens),
    fromEdge: commits.flatMap((commit) => commit.acceptedFrom).filter((who) => who === "edge")
      .length,
    ms: commits.at(-1).readAt - commits[0].readAt,
  };
}

function timed(options, speculation) {
  const pool = poolOf(options);
  return pool.clock.run(answer(pool, speculation));
}

/** An edge whose datastore holds the answer, and which drafts up to `depth` tokens of it. */
function knowing(tokens, depth = 128) {
  const open = () => {
    let at = 0;
    const draft = (nodes) => {
      const run = tokens.slice(at, at + Math.min(nodes, depth));
      return {
        at,
        tokens: run,
        parents: run.map((_, i) => i - 1),
        chances: run.map((_, i) => 0.99 ** (i + 1)),
      };
    };
    return {
      draft,
      commit: (more) => {
        at += more.length;
      },
      close() {},
    };
  };
  return { open, learn() {} };
}

for (const roundTripMs of [0, 20, 80, 200]) {
  test(`at a round trip of ${roundTripMs} ms, speculation gains where it can and never loses`, async () => {
    const speedup = async (options) =>
      (await timed(options, OFF)).ms / (await timed(options, ON)).ms;
    assert.ok((await speedup({ roundTripMs })) > 1.5);
    assert.ok((await speedup({ roundTripMs, words: 40_000 })) > 0.99);
  });
}

test("the backend waits for edge drafts over a short link, and not over a long one", async () => {
  const { tokens } = await timed({ words: 40_000 }, OFF);
  const options = { words: 40_000, library: knowing(tokens, 4) };
  const near = await timed({ ...options, roundTripMs: 4 }, ON);
  const far = await timed({ ...options, roundTripMs: 400 }, ON);
  assert.deepEqual([near.tokens, far.tokens], [tokens, tokens]);
  assert.ok(near.fromEdge > 140, `${near.fromEdge} tokens came from the edge`);
  assert.ok(far.ms < 200 * 21, `it took ${far.ms} ms`);
});

test("late drafts are deep enough to be of use, and beat waiting for each", async () => {
  const { tokens } = await timed({ words: 40_000 }, OFF);
  const options = { words: 40_000, roundTripMs: 200, library: knowing(tokens) };
  const late = await timed(options, { ...ON, maxNodes: 8 });
  const waiting = await timed(options, { ...ON, maxNodes: 8, edgeOnly: true });
  assert.ok(late.fromEdge > 100 && late.ms < waiting.ms / 2, `${late.fromEdge} in ${late.ms} ms`);
});

test("trees shrink as nodes get dearer", async () => {
  const nodesAt = async (nodeMs) => {
    const { commits } = await timed({ stepMs: (rows) => 20 + nodeMs * (rows - 1) }, ON);
    return (
      sum(commits.flatMap(({ drafted }) => [...drafted.edge, ...drafted.backend])) / commits.length
    );
  };
  const [cheap, dear, useless] = [await nodesAt(0.05), await nodesAt(3), await nodesAt(25)];
  assert.ok(cheap > 2 * dear && dear > 1 && useless < 0.1, `${cheap}, ${dear}, ${useless}`);
});

/** The first four rows of a step cost as much as one, as on a CPU. */
const bent = (rows) => 20 + 5 * Math.max(0, rows - 4);
const shareWithNodes = (commits, least) =>
  commits.filter(({ drafted }) => sum([...drafted.edge, ...drafted.backend]) >= least).length /
  commits.length;

test("rows that cost nothing are filled in nearly every step", async () => {
  const pool = poolOf({ stepMs: bent, words: 12 });
  const { commits } = await pool.clock.run(answer(pool, ON, { maxTokens: 400 }));
  const share = shareWithNodes(commits.slice(10, -3), 3);
  assert.ok(share > 0.85, `${share}`);
});

test("a cost that the start-up profile overestimated is corrected", async () => {
  const slow = range(8).map((nodes) => [rowsStep(1 + nodes), 20 + 20 * Math.max(0, nodes - 1)]);
  const pool = poolOf({ stepMs: bent, backend: { cost: new StepCost(slow) } });
  const { commits } = await pool.clock.run(answer(pool, ON, { maxTokens: 4000 }), Infinity);
  const [early, late] = [commits.slice(0, 40), commits.slice(-200)];
  assert.ok(shareWithNodes(early, 2) < 0.2, `${shareWithNodes(early, 2)}`);
  assert.ok(shareWithNodes(late, 3) > 0.8, `${shareWithNodes(late, 3)}`);
});

test("in a batch, text that nothing predicts wastes next to no time on drafts, and other text still gains", async () => {
  const run = async (words, speculation = ON) => {
    const pool = poolOf({ words, stepMs: (rows) => 20 + rows });
    const open = pool.drafter.open.bind(pool.drafter);
    let drafts = 0;
    pool.drafter.open = (subject) => {
      const drafting = open(subject);
      const draft = drafting.draft.bind(drafting);
      return Object.assign(drafting, { draft: (...args) => ++drafts && draft(...args) });
    };
    const answers = range(8).map((seed) =>
      answer(pool, speculation, { sampling: plainGeneration({ seed }).sampling }),
    );
    const steps = sum(
      (await pool.clock.run(Promise.all(answers))).map(({ commits }) => commits.length),
    );
    return { steps, drafts, ms: pool.clock.now() };
  };
  const [prose, repetitive] = [await run(40_000), await run(24)];
  // Two drafters could each run at every step.
  assert.ok(prose.drafts < (2 * prose.steps) / 3, JSON.stringify(prose));
  const ratio = prose.ms / (await run(40_000, OFF)).ms;
  assert.ok(ratio < 1.02, `${ratio}`);
  assert.ok(repetitive.steps < 0.7 * 8 * 200, JSON.stringify(repetitive));
});

test("a sequence that waits for its draft does not hold up the others", async () => {
  const pool = poolOf({ roundTripMs: 300 });
  const both = [answer(pool, OFF), answer(pool, { ...ON, edgeOnly: true })];
  assert.ok((await pool.clock.run(Promise.all(both)))[0].ms < 200 * 22);
});

test("a stalled backend delays no other backend's drafts", async () => {
  const waiting = { ...ON, edgeOnly: true };
  const pool = poolOf({ backends: 2 });
  pool.start("http://backend-0", {
    verifier: { step: () => new Promise(() => {}), fork() {}, release() {} },
  });
  const [, other] = await pool.clock.run(
    Promise.all([answer(pool, waiting), answer(pool, waiting)]),
  );
  assert.ok(other.ms < 1.05 * (await timed({}, waiting)).ms);
});

test("past N_max a sequence is answered without edge drafts", async () => {
  let open = 0;
  const library = {
    learn() {},
    open: () => ++open && { commit() {}, close() {}, draft: () => emptyDraft(0) },
  };
  const pool = poolOf({ library, stepMs: () => 1 });
  await pool.clock.run(answer(pool, ON));
  open = 0;
  const answers = await pool.clock.run(Promise.all(range(12).map(() => answer(pool, ON))));
  assert.ok(open > 0 && open < 12, `${open} were admitted`);
  assert.ok(answers.every(({ tokens }) => tokens.length === 200));
});

test("a long prompt is read in chunks, between another sequence's tokens", async () => {
  const worstGap = async (backend) => {
    const pool = poolOf({ backend });
    const long = sleep(pool.clock, 200).then(() =>
      answer(pool, OFF, { input: { tokens: range(900) }, maxTokens: 1 }),
    );
    const [{ commits }] = await pool.clock.run(Promise.all([answer(pool, OFF), long]));
    return Math.max(...commits.slice(1).map(({ readAt }, i) => readAt - commits[i].readAt));
  };
  assert.ok((await worstGap({})) < (await worstGap({ prefillChunk: 1000 })) / 4);
});

test("a prompt longer than the drafter's window gets a normal answer", async () => {
  const pool = poolOf();
  const fields = { input: { tokens: range(40_000).map((i) => i % 24) }, maxTokens: 40 };
  const on = await pool.clock.run(answer(pool, ON, fields));
  assert.deepEqual(on.tokens, (await pool.clock.run(answer(pool, OFF, fields))).tokens);
  assert.ok(on.commits.length < 25);
});

test("a reader that stops reading stops the work, and loses nothing when it goes on", async () => {
  const pool = poolOf();
  const commits = pool.answer({ ...plainGeneration(), maxTokens: 1000 });
  await pool.clock.run(commits.next().then(() => sleep(pool.clock, 30_000)));
  const { scheduler } = pool.backends.get("http://backend-0");
  assert.equal(scheduler.queues.running[0].length, WINDOW_TOKENS);
  await pool.clock.run(sleep(pool.clock, 60_000));
  assert.deepEqual(scheduler.queues.running, []);
  assert.equal((await pool.clock.run(Array.fromAsync(commits))).length, 999);
});

test("a backend frees the sequences of an edge that falls silent", async () => {
  const pool = poolOf();
  const backend = pool.backends.get("http://backend-0");
  const open = {
    type: "open",
    tag: 0,
    generation: plainGeneration(),
    committed: [],
    edgeDrafts: false,
  };
  backend.attach(() => {}).receive([open]);
  await pool.clock.run(sleep(pool.clock, LEASE_MS - 1));
  assert.equal(backend.load, 1);
  await pool.clock.run(sleep(pool.clock, 1001));
  assert.equal(backend.load, 0);
});

test("an answer never moves to a backend with other weights", async () => {
  const pool = poolOf();
  const commits = pool.answer({ maxTokens: 100 });
  await pool.clock.run(commits.next());
  pool.kill("http://backend-0");
  pool.start("http://backend-0", {
    model: { id: "simulated", fingerprint: "other", contextLength: 999 },
  });
  await assert.rejects(pool.clock.run(Array.fromAsync(commits)), { code: "no_backend" });
});

test("throughput follows StarSD's law within 5%, on both sides of the knee", async () => {
  const { rows } = await loadCurve();
  for (const row of rows)
    assert.ok(Math.abs(row.steps_per_second / row.predicted - 1) < 0.05, JSON.stringify(row));
  assert.ok(rows[0].drafter_load < 0.3 && rows[7].drafter_load > 0.97);
});
