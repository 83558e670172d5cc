/** When a Dispatcher takes a backend for dead. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { SILENCE_MS } from "../../core/dispatch/backend-client.ts";
import { DispatcherCore } from "../../core/dispatch/dispatcher-core.ts";
import { sleep } from "../../core/util/clock.ts";

/** A Dispatcher whose one backend has greeted it, and says no more unless told to. */
function linked() {
  const virtual = new VirtualClock();
  let [stalledMs, listener] = [0];
  const dispatcher = new DispatcherCore({
    clock: { now: () => virtual.now() + stalledMs, after: (...args) => virtual.after(...args) },
    random: () => 0,
    datastores: {},
    connect(_, given) {
      listener = given;
      return { send() {}, close() {} };
    },
  });
  dispatcher.pool.setUrls(["http://backend"]);
  dispatcher.wake();
  dispatcher.pool.backends[0].use();
  listener.onFrames([
    { type: "hello", model: { id: "m" } },
    { type: "status", lengths: [] },
  ]);
  return {
    pool: dispatcher.pool,
    problem: () => dispatcher.pool.backends[0].problem,
    wait: (ms) => virtual.run(sleep(virtual, ms)),
    receive: (frame) => listener.onFrames([frame]),
    stall(ms) {
      stalledMs += ms;
    },
  };
}

test("a Dispatcher's own stall is not a backend's silence", async () => {
  const { pool, problem, wait, stall } = linked();
  stall(3 * SILENCE_MS);
  pool.maintain();
  await wait(1000);
  assert.equal(problem(), undefined);
  await wait(SILENCE_MS);
  assert.equal(problem(), "the backend fell silent");
});

test("a backend whose status is queued behind its results is alive, and one that only tokenizes is not", async () => {
  for (const [type, expected] of [["commit"], ["echo"], ["tokens", "the backend fell silent"]]) {
    const { problem, wait, receive } = linked();
    for (let ms = 0; ms <= SILENCE_MS; ms += 1000) {
      receive({ type, tag: 0 });
      await wait(1000);
    }
    assert.equal(problem(), expected);
  }
});
