/** Which jobs are refused without a call to their Dispatcher, after it has found the pool full. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { POOL_FULL } from "../../core/dispatch/pool.ts";
import { REFUSAL_MS, RefusalCache } from "../../core/dispatch/refusal-cache.ts";
import { sleep } from "../../core/util/clock.ts";

const JOB = { tenant: "a", model: "m", route: { shard: 0 }, generation: plainGeneration() };

function createCache(clock = new VirtualClock()) {
  const cache = new RefusalCache(clock);
  const passes = (fields) => {
    try {
      return Boolean(cache.admit({ ...JOB, ...fields }));
    } catch ({ code, message }) {
      assert.deepEqual({ code, message }, POOL_FULL);
      return false;
    }
  };
  return { clock, cache, passes };
}

test("a refusal is repeated until it expires, and then gives its count", async () => {
  const { clock, cache, passes } = createCache();
  const repeats = cache.admit(JOB).end(POOL_FULL);
  assert.equal(passes(), false);
  await clock.run(sleep(clock, REFUSAL_MS - 1));
  assert.equal(passes(), false);
  assert.equal(await clock.run(repeats), 2);
  assert.equal(passes(), true);
});

test("a refusal expires even if its timer never fires", () => {
  let now = 0;
  const { cache, passes } = createCache({ now: () => now, after() {} });
  cache.admit(JOB).end(POOL_FULL);
  now = REFUSAL_MS;
  assert.equal(passes(), true);
});

test("a job that the Dispatcher might admit is not refused", () => {
  const { cache, passes } = createCache();
  cache.admit(JOB).end(POOL_FULL);
  const generation = { ...JOB.generation, stopTokenIds: [1] };
  for (const difference of [
    { tenant: "b" },
    { model: "other" },
    { region: "weur" },
    { route: { shard: 1 } },
    { generation },
    { progress: { output: [1] } },
  ])
    assert.equal(passes(difference), true, JSON.stringify(difference));
  assert.equal(passes(), false);
});

test("each job that ends lets one more through, even if it ends before the refusal arrives", () => {
  const { cache, passes } = createCache();
  const [early, late, refused] = [cache.admit(JOB), cache.admit(JOB), cache.admit(JOB)];
  early.end();
  refused.end(POOL_FULL);
  assert.deepEqual([passes(), passes()], [true, false]);
  late.end({ code: "invalid_request", message: "prompt is empty." });
  late.end();
  assert.deepEqual([passes(), passes()], [true, false]);
});

test("one full backend, or an overloaded object, does not show that the pool is full", () => {
  const { cache, passes } = createCache();
  cache.admit(JOB).end({ code: "overloaded", message: "The backend's queue is full." });
  assert.equal(passes(), true);
});
