import assert from "node:assert/strict";
import { test } from "node:test";
import { IsolateCache } from "../../worker/util/isolate-cache.ts";

function startCache(t) {
  t.mock.timers.enable({ apis: ["Date", "setTimeout"] });
  t.mock.method(console, "log", () => {});
  const cache = new IsolateCache("store", 60_000);
  return (load, options) => cache.read({ waitUntil() {} }, load, { freshMs: 5000, ...options });
}

const never = () => new Promise(() => {});

test("a value outlasts its object's failure, but only until it is stale", async (t) => {
  const read = startCache(t);
  const failing = t.mock.fn(() => Promise.reject(new Error("down")));
  await read(async () => "first");
  t.mock.timers.tick(59_999);
  assert.deepEqual([await read(failing), await read(failing)], ["first", "first"]);
  t.mock.timers.tick(1);
  await assert.rejects(read(failing), /down/);
  assert.equal(failing.mock.callCount(), 1);
  t.mock.timers.tick(5000);
  assert.equal(await read(async (last) => `${last}, second`), "first, second");
});

test("a call that hangs holds up requests for a second, and is made again after ten", async (t) => {
  const read = startCache(t);
  await read(async () => "first");
  t.mock.timers.tick(5000);
  const waiting = read(never);
  t.mock.timers.tick(1000);
  assert.deepEqual([await waiting, await read(async () => "too soon")], ["first", "first"]);
  t.mock.timers.tick(9000);
  assert.equal(await read(async () => "second"), "second");
});

test("with no value, a call that hangs ends in an error that can be retried", async (t) => {
  const waiting = startCache(t)(never);
  t.mock.timers.tick(10_000);
  await assert.rejects(waiting, { code: "sequence_lost" });
});
