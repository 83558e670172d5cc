import assert from "node:assert/strict";
import { test } from "node:test";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { choosePace, UpdateQueue } from "../../core/datastore/update-queue.ts";
import { sleep } from "../../core/util/clock.ts";
import { sum } from "../../core/util/statistics.ts";
import { createEdgeFaults } from "../support/pool-faults.ts";
import { range, seeded } from "../support/random.ts";
import { ANSWERS, ReplicatedPool } from "../support/replicas.ts";

/** Documents of 100 symbols each, with their separators, that help no answer. */
const filler = (count, seed = 1) => range(count).map((i) => seeded(seed + i).list(99, 50));
const ANSWER_SYMBOLS = ANSWERS[0].length + 1;
const count = (pool, type) => pool.sent.filter((frame) => frame.type === type).length;
const isKnown = (sources) => sources.filter((source) => source === "backend").length >= 70;

test("a replica gives the same steps at any distance, and the edge is asked for one draft at most", async () => {
  const accepted = [];
  for (const oneWayMs of [0, 20, 100]) {
    const pool = new ReplicatedPool({ oneWayMs });
    pool.store("ann", [...ANSWERS, ...filler(30)]);
    await pool.run("ann", 0);
    const draftsBefore = count(pool, "draft");
    accepted.push(await pool.run("ann", 1));
    assert.ok(count(pool, "draft") <= draftsBefore + 1);
  }
  assert.ok(isKnown(accepted[0]));
  assert.deepEqual(accepted, Array(3).fill(accepted[0]));
});

test("a replica fetches each symbol once, and follows what the datastore adds and drops", async () => {
  const pool = new ReplicatedPool();
  pool.store("ann", [ANSWERS[0], ...filler(30)]);
  await pool.run("ann", 0);
  for (const i of range(20)) {
    pool.store("ann", i === 10 ? [ANSWERS[1]] : filler(1, 100 + i));
    await pool.pass(100);
  }
  const stored = 4900 + 2 * ANSWER_SYMBOLS;
  assert.deepEqual([sum(pool.fetches), pool.held], [stored, [stored]]);
  assert.ok(isKnown(await pool.run("ann", 0)));

  pool.dropOldest("ann", ANSWER_SYMBOLS);
  await pool.pass(100);
  assert.deepEqual(await pool.run("ann", 0), []);
  assert.ok(isKnown(await pool.run("ann", 1)));
  assert.deepEqual([sum(pool.fetches), pool.held], [stored, [stored - ANSWER_SYMBOLS]]);
});

test("a replica outlives its link, and is freed after five idle minutes", async () => {
  const pool = new ReplicatedPool();
  pool.store("ann", [ANSWERS[0]]);
  await pool.run("ann", 0);
  await pool.pass(60_000);
  assert.ok(isKnown(await pool.run("ann", 0)));
  assert.deepEqual(pool.fetches, [ANSWER_SYMBOLS]);
  await pool.pass(300_000);
  assert.deepEqual(pool.held, [0]);
});

test("a replica never serves another tenant, even one whose log has the same id", async () => {
  const pool = new ReplicatedPool();
  pool.store("ann", ANSWERS);
  pool.store("bob", filler(8));
  await pool.run("ann", 0);
  assert.deepEqual([await pool.run("bob", 0), await pool.run("cy", 0)], [[], []]);
  assert.ok(isKnown(await pool.run("ann", 0)));
});

test("a backend can fetch only a log that it was granted", async () => {
  const pool = new ReplicatedPool();
  for (const tenant of ["ann", "bob"]) pool.store(tenant, ANSWERS);
  const backend = pool.backends.get("http://backend-0");
  const attach = backend.attach.bind(backend);
  let sendDown;
  backend.attach = (send) => {
    sendDown = send;
    return attach(send);
  };
  await pool.run("ann", 0);
  const fetch = async (fields) => {
    sendDown({
      type: "replica_fetch",
      tag: 99,
      tenant: "ann",
      id: "log 0",
      from: 0,
      to: 9,
      ...fields,
    });
    await pool.pass(10);
    return pool.sent.findLast(({ type }) => type === "replica_text").text?.length;
  };
  assert.equal(await fetch({}), 27);
  for (const bad of [{ tenant: "bob" }, { id: "other" }, { from: 9, to: 0 }, { to: 2 ** 40 }])
    assert.equal(await fetch(bad), undefined);
});

test("short of memory, a replica keeps its newest text, and the edge is asked for drafts", async () => {
  const pool = new ReplicatedPool({ budgetSymbols: 1000 });
  pool.store("ann", [ANSWERS[0], ...filler(20), ANSWERS[1]]);
  assert.deepEqual(await pool.run("ann", 0), []);
  for (const i of range(6)) {
    pool.store("ann", filler(1, i));
    await pool.pass(100);
    assert.ok(pool.held[0] > 900 && pool.held[0] <= 1000, `${pool.held} symbols`);
  }
  const draftsBefore = count(pool, "draft");
  assert.ok(isKnown(await pool.run("ann", 1)));
  assert.ok(count(pool, "draft") > draftsBefore);

  // An idle replica makes way for another tenant's.
  pool.store("bob", [ANSWERS[2], ...filler(8)]);
  await pool.run("bob", 2);
  assert.deepEqual(pool.held, [800 + ANSWER_SYMBOLS]);
});

test("no replica is loaded for edge_only or plain requests, or sent to a backend without any", async () => {
  for (const [budgetSymbols, speculation] of [
    [0, {}],
    [8000, { edgeOnly: true }],
    [8000, { minNodes: 0, maxNodes: 0 }],
  ]) {
    const pool = new ReplicatedPool({ budgetSymbols });
    pool.store("ann", ANSWERS);
    await pool.run("ann", 0, speculation);
    await pool.clock.run(pool.erase("ann"));
    assert.deepEqual(
      pool.sent.filter(({ type }) => type.startsWith("replica")),
      [],
    );
  }
});

test("the edge drafts in a replica's place only where that saves the backend time", async () => {
  const edgeShare = async (oneWayMs, draftMs) => {
    const pool = new ReplicatedPool({ oneWayMs });
    const { clock } = pool.backends.get("http://backend-0");
    const now = clock.now.bind(clock);
    // As the backend measures it, each of its own drafts takes `draftMs` more.
    let extraMs = 0;
    clock.now = () => now() + extraMs;
    clock.after = (ms, callback) => pool.clock.after(ms, callback);
    pool.store("ann", filler(1));
    await pool.run("ann", 0);
    let own = 0;
    pool.onReplicaDraft = () => {
      own++;
      extraMs += draftMs;
    };
    for (const seed of [1, 2]) {
      own = 0;
      await pool.run("ann", seed);
    }
    return 1 - own / (ANSWERS[0].length - 1);
  };
  assert.ok((await edgeShare(0.5, 8)) > 0.8);
  assert.equal(await edgeShare(20, 8), 0);
  assert.equal(await edgeShare(0.5, 0), 0);
});

test("an erasure frees the replica before it is acknowledged, in the middle of an answer", async () => {
  const pool = new ReplicatedPool({ oneWayMs: 20 });
  pool.store("ann", ANSWERS);
  await pool.run("ann", 0);
  const answer = pool.ask("ann", 1);
  await pool.pass(80);
  await pool.clock.run(pool.erase("ann"));
  assert.deepEqual(pool.held, [0]);
  pool.onReplicaDraft = () => assert.fail("A draft was made from an erased replica.");
  const commits = await pool.clock.run(answer);
  assert.deepEqual(
    commits.flatMap(({ tokens }) => tokens),
    ANSWERS[1],
  );
  assert.deepEqual([commits[2].tokens.length, commits.at(-2).tokens.length], [6, 1]);
  assert.deepEqual(await pool.run("ann", 1), []);
});

test("an erasure also frees a replica whose link has closed", async () => {
  const pool = new ReplicatedPool();
  pool.store("ann", ANSWERS);
  await pool.run("ann", 0);
  await pool.pass(60_000);
  await pool.clock.run(pool.erase("ann"));
  assert.deepEqual(pool.held, [8 * ANSWER_SYMBOLS]);
  const urls = ["http://gone", "http://backend-0"];
  await pool.clock.run(pool.feed.eraseEverywhere(urls, "ann", "log 0"));
  assert.deepEqual(pool.held, [0]);
});

const FAULTS = {
  async kill(pool, url) {
    pool.kill(url);
    await sleep(pool.clock, 1500);
    if (!pool.backends.has(url)) pool.start(url);
  },
  /** The backend goes on with its answers, but hears nothing of replicas. */
  async deafen(pool, url) {
    const { replicas } = pool.backends.get(url) ?? {};
    for (const connection of pool.connections.filter((one) => one.replicas === replicas))
      connection.isDeaf = true;
  },
  ...createEdgeFaults({ share: 0.3, ms: 600 }),
};

/** Lets `deafen` filter what each of a backend's links receives. */
class FaultyPool extends ReplicatedPool {
  start(url, overrides) {
    super.start(url, overrides);
    const backend = this.backends.get(url);
    const attach = backend.attach.bind(backend);
    this.connections ??= [];
    backend.attach = (send) => {
      const [connection, state] = [attach(send), { replicas: backend.replicas, isDeaf: false }];
      const receive = connection.receive.bind(connection);
      const isHeard = ({ type }) => !(state.isDeaf && type.startsWith("replica"));
      this.connections.push(state);
      return Object.assign(connection, { receive: (frames) => receive(frames.filter(isHeard)) });
    };
  }
}

async function runSchedule(seed, seen) {
  const random = seeded(seed);
  const network = { drop: 0, duplicate: 0, delay: 0 };
  const oneWayMs = random.pick([1, 10, 40]);
  const delayMs = () => oneWayMs + (random() < network.delay ? random.below(1500) : 0);
  const pool = new FaultyPool({
    backends: 2,
    budgetSymbols: 2400,
    random,
    stepMs: () => 400,
    delaysMs: () =>
      random() < network.drop ? [] : range(random() < network.duplicate ? 2 : 1).map(delayMs),
  });
  const { clock } = pool;
  pool.store("ann", [...ANSWERS.slice(0, 2), ...filler(20), ...ANSWERS.slice(2, 4)]);
  let isErased = false;
  const draftedBefore = new Set();
  pool.onReplicaDraft = (...draft) => isErased || draftedBefore.add(draft.join());

  // The first fault comes during the transfer, and the second during the erasure.
  const eraseAt = 300 + random.below(1500);
  const faults = [random.below(10 * oneWayMs), eraseAt - 5 + random.below(2 * oneWayMs)].map(
    async (atMs) => {
      await sleep(clock, atMs);
      const name = random.pick(["kill", "deafen", ...Object.keys(FAULTS)]);
      const url = `http://backend-${random.below(2)}`;
      const held = pool.backends.get(url)?.replicas.stats.symbols;
      if (name === "kill" && held > 0 && held < 2000) seen.add("killed in a transfer");
      if (name === "kill" && clock.now() > eraseAt && !isErased) seen.add("killed in an erasure");
      await FAULTS[name](pool, url, network);
    },
  );
  const erasure = sleep(clock, eraseAt).then(async () => {
    await pool.erase("ann");
    isErased = true;
    if (clock.now() - eraseAt >= 4000) seen.add("fenced");
  });
  // A request that has not begun may be refused while no backend is up. Its client would retry.
  const patiently = (answer) =>
    pool.ask("ann", answer, {}, 32).catch(async (error) => {
      if (!/^No backend is serving/.test(error.message)) throw error;
      await sleep(clock, 1000);
      return patiently(answer);
    });
  const answers = [0, 2].map(patiently);
  answers.push(erasure.then(() => patiently(3)));
  const finished = await clock.run(Promise.all(answers));
  await clock.run(Promise.all(faults));

  for (const [i, answer] of [0, 2, 3].entries()) {
    assert.deepEqual(
      finished[i].flatMap(({ tokens }) => tokens),
      ANSWERS[answer].slice(0, 32),
    );
    for (const { at } of finished[i].filter(({ acceptedFrom }) => acceptedFrom.length > 0)) {
      assert.ok(draftedBefore.has(`${answer},${at}`), `erased text was drafted at ${at}`);
      seen.add("drafted");
    }
  }
  pool.dispatcher.close();
  for (const url of [...pool.backends.keys()]) pool.kill(url);
  await pool.pass(5000);
  assert.equal(clock.pending, 0, "timers");
}

test("through faults in a transfer and an erasure, no token is wrong and no erased text is drafted", async () => {
  const seen = new Set();
  for (const seed of range(40)) {
    await runSchedule(seed, seen).catch((cause) => {
      throw new Error(`schedule ${seed} failed`, { cause });
    });
  }
  const cases = ["drafted", "fenced", "killed in a transfer", "killed in an erasure"];
  assert.deepEqual([...seen].sort(), cases);
});

test("however many answers and Dispatchers there are, a Datastore's load is bounded", async () => {
  const SECONDS = 40;
  for (const [dispatchers, answersPerSecond, keepsAll] of [
    [1, 100, true],
    [9, 20, true],
    [1, 1000, false],
    [100, 100, false],
  ]) {
    const clock = new VirtualClock();
    const updates = [];
    const queue = new UpdateQueue(
      clock,
      async ({ documents }) => void updates.push(documents.length),
    );
    queue.pace = choosePace(dispatchers);
    const answer = range(200);
    const serve = async () => {
      for (const _ of range(10 * SECONDS)) {
        for (const _ of range(answersPerSecond / 10)) queue.add("0", answer);
        await sleep(clock, 100);
      }
      await sleep(clock, 12_000);
    };
    await clock.run(serve());
    const seconds = SECONDS + 12;
    assert.ok((dispatchers * updates.length) / seconds <= 50);
    assert.ok((dispatchers * sum(updates) * answer.length) / seconds <= 60_000);
    assert.equal(sum(updates) === SECONDS * answersPerSecond, keepsAll);
  }
});
