/** Requests to a pool that is full, in workerd. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { REFUSAL_MS } from "../../core/dispatch/refusal-cache.ts";
import { platform } from "../support/platform/index.ts";
import { range } from "../support/random.ts";
import { backend, caller, eventually, OFF, R, take } from "../support/stack.ts";

const REFUSALS = 60;

test("a full pool's refusals are all alike and all counted, and few reach the Dispatcher", async (t) => {
  const full = await backend({ maxRunning: 2, maxWaiting: 0 });
  t.after(full.stop);
  const keys = { a: "a".repeat(32), b: "b".repeat(32) };
  const variables = { OUTRIDER_API_KEYS: `a:${keys.a},b:${keys.b}` };
  const api = await platform({ backends: [full.url], variables });
  t.after(api.stop);
  const [a, b] = [caller(api.url, keys.a), caller(api.url, keys.b)];
  const request = { prompt: R, max_tokens: 2, ...OFF };
  const running = await a.open({ ...request, n: 2, max_tokens: 1000, ignore_eos: true });
  await take(running, 1);
  full.process.kill("SIGSTOP");

  const startedAt = Date.now();
  const replies = new Set();
  for (const _ of range(REFUSALS)) {
    const { status, headers, body } = await a.attempt(request);
    replies.add(JSON.stringify([status, headers.get("retry-after"), body]));
  }
  // Two calls opened the running choices, and one more is made each time that a refusal expires.
  const mostCalls = 3 + (Date.now() - startedAt) / REFUSAL_MS;
  assert.equal(replies.size, 1);
  assert.match([...replies][0], /^\[429,"1",.*queue is full/);
  assert.ok((await api.report()).calls["worker -> Dispatcher.open"] <= mostCalls);

  // A bad request still learns of its fault, and another tenant still gets its share.
  assert.equal((await a.attempt({ ...request, temperature: -1 })).status, 400);
  const other = b.complete(request);
  full.process.kill("SIGCONT");
  await other;
  await Array.fromAsync(running);
  await a.complete(request);
  const counted = new RegExp(`^outrider_answers_total.*"overloaded"} ${REFUSALS}$`, "m");
  await eventually(async () => counted.test(await (await a.send("GET", "/metrics")).text()));
});
