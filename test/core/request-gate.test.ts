import assert from "node:assert/strict";
import { test } from "node:test";
import { VirtualClock } from "../../bench/sim/virtual-clock.ts";
import { SILENCE_MS } from "../../core/dispatch/backend-client.ts";
import { RequestGate } from "../../core/link/request-gate.ts";
import { sleep } from "../../core/util/clock.ts";
import { range } from "../support/random.ts";

/** `request` resolves to the time of its answer. A silent backend's takes forever. */
function gated() {
  const clock = new VirtualClock();
  const gate = new RequestGate(clock);
  const counts = { pending: 0, mostPending: 0, tries: 0 };
  const send = (ms, signal) => {
    counts.tries++;
    counts.mostPending = Math.max(counts.mostPending, ++counts.pending);
    return new Promise((resolve, reject) => {
      signal.addEventListener("abort", () => reject(signal.reason));
      if (Number.isFinite(ms)) clock.after(ms, () => resolve(clock.now()));
    }).finally(() => counts.pending--);
  };
  const request = (kind, ms, signal = new AbortController().signal) =>
    gate.pass({ kind, signal, send: (signal) => send(ms, signal) });
  const silent = (kind, count) => range(count).map(() => request(kind, Infinity));
  return { clock, counts, request, silent };
}

test("handshakes with silent backends give way to a healthy one, near or far", async () => {
  for (const [silentCount, ms, limitMs] of [
    [6, 5, 300],
    [32, 5, 2100],
    [6, 600, SILENCE_MS],
  ]) {
    const { clock, counts, request, silent } = gated();
    silent("handshake", silentCount);
    assert.ok((await clock.run(request("handshake", ms))) < limitMs, `after ${clock.now()} ms`);
    assert.ok(counts.mostPending <= 6);
  }
});

test("a link that is up never waits behind handshakes", async () => {
  const { clock, request, silent } = gated();
  silent("handshake", 32);
  assert.equal(await clock.run(request("post", 5)), 5);
});

test("POSTs to backends that have hung give way after a second", async () => {
  const { clock, counts, request, silent } = gated();
  silent("post", 6);
  assert.equal(await clock.run(request("post", 5)), 1005);
  assert.equal(counts.mostPending, 6);
});

test("a slow request is left alone while nobody waits, and ends with its link", async () => {
  const { clock, counts, request } = gated();
  assert.equal(await clock.run(request("handshake", 3000)), 3000);
  const link = new AbortController();
  const closed = assert.rejects(request("post", Infinity, link.signal), { name: "AbortError" });
  await clock.run(sleep(clock, 10).then(() => link.abort()));
  await closed;
  assert.deepEqual([counts.tries, counts.pending, clock.pending], [2, 0, 0]);
});
