import assert from "node:assert/strict";
import { test } from "node:test";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { SimulatedPool } from "../../bench/sim/simulated-pool.ts";
import { sleep } from "../../core/util/clock.ts";
import { createEdgeFaults } from "../support/pool-faults.ts";
import { range, seeded } from "../support/random.ts";

const SCHEDULES = 300;
const KV_TOKENS = 160;
const stepMs = (rows) => 40 + rows;

function requestsOf(random) {
  return range(4).map((seed) => ({
    ...plainGeneration({ seed }),
    input: { tokens: random.list(1 + random.below(30), 3) },
    maxTokens: 20 + random.below(40),
    stop: random.pick([[], [" 7 8 9 10 11 12 13"]]),
    speculation: { minNodes: 0, maxNodes: random.pick([0, 8, 32]), edgeOnly: random() < 0.3 },
  }));
}

/** A reader that gives up after `wanted` commits. */
async function read(pool, request, wanted = Infinity) {
  const answer = { tokens: [], text: "" };
  for await (const { at, tokens, text } of pool.answer(request)) {
    assert.equal(at, answer.tokens.length);
    answer.tokens.push(...tokens);
    answer.text += text;
    if (--wanted === 0) break;
  }
  return answer;
}

/** Counts the draft states that are open, at the edge and on backends. */
function countDraftings({ drafter }) {
  const open = new Set();
  const original = drafter.open.bind(drafter);
  drafter.open = (subject) => {
    const drafting = original(subject);
    const close = drafting.close.bind(drafting);
    open.add(drafting);
    return Object.assign(drafting, { close: () => open.delete(drafting) && close() });
  };
  return open;
}

const FAULTS = {
  async kill(pool, url) {
    pool.kill(url);
    await sleep(pool.clock, 1500);
    if (!pool.backends.has(url)) pool.start(url);
  },
  async stall(pool, _, network) {
    network.stallMs = 9000;
    await sleep(pool.clock, 100);
    network.stallMs = 0;
  },
  ...createEdgeFaults({ share: 0.2, ms: 400 }),
};

async function runSchedule(seed, requests) {
  const random = seeded(seed);
  const network = { drop: 0, duplicate: 0, delay: 0, stallMs: 0 };
  const oneWayMs = random.pick([1, 10, 60]);
  const delayMs = () => oneWayMs + (random() < network.delay ? random.below(1500) : 0);
  const pool = new SimulatedPool({
    backends: 2,
    random,
    kvTokens: KV_TOKENS,
    stepMs: (rows) => stepMs(rows) + network.stallMs,
    delaysMs: () =>
      random() < network.drop ? [] : range(random() < network.duplicate ? 2 : 1).map(delayMs),
  });
  const draftings = countDraftings(pool);
  const { clock } = pool;
  // A request that has not begun may be refused while no backend is up. Its client would retry.
  const patiently = (request, wanted) =>
    read(pool, request, wanted).catch(async (error) => {
      if (!/^No backend is serving/.test(error.message)) throw error;
      await sleep(clock, 1000);
      return patiently(request, wanted);
    });

  const faults = range(1 + random.below(4)).map(async () => {
    await sleep(clock, random.below(1500));
    await random.pick(Object.values(FAULTS))(pool, `http://backend-${random.below(2)}`, network);
  });
  const leaver = patiently(requests[0], 1 + random.below(5));
  const answers = await clock.run(Promise.all(requests.map((request) => patiently(request))));
  await clock.run(Promise.all([leaver, ...faults]).then(() => sleep(clock, 12_000)));

  assert.equal(pool.dispatcher.size, 0, "sequences on the Dispatcher");
  for (const { load, scheduler } of pool.backends.values()) {
    assert.deepEqual([load, scheduler.queues.running, scheduler.queues.waiting], [0, [], []]);
  }
  assert.equal(draftings.size, 0, "draft states");
  pool.dispatcher.close();
  for (const url of [...pool.backends.keys()]) pool.kill(url);
  await clock.run(sleep(clock, 5000));
  assert.equal(clock.pending, 0, "timers");
  return answers;
}

test(`in ${SCHEDULES} schedules of faults, every answer is the fault-free one and nothing leaks`, async () => {
  for (const group of range(SCHEDULES / 10)) {
    const requests = requestsOf(seeded(group));
    const calm = new SimulatedPool({ backends: 1, random: () => 0, stepMs, delaysMs: () => [0] });
    const { speculation } = plainGeneration();
    const expected = await calm.clock.run(
      Promise.all(requests.map((one) => read(calm, { ...one, speculation }))),
    );
    for (const seed of range(10).map((i) => 10 * group + i)) {
      const answers = await runSchedule(seed, requests).catch((cause) => {
        throw new Error(`schedule ${seed} failed`, { cause });
      });
      assert.deepEqual(answers, expected, `schedule ${seed}`);
    }
  }
});
