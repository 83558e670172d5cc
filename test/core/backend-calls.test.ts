import assert from "node:assert/strict";
import { test } from "node:test";
import { BackendCalls, MAX_CALLS_PER_TENANT } from "../../core/dispatch/backend-calls.ts";
import { range } from "../support/random.ts";

test("a tenant's pending calls are limited, and do not count against another's", async () => {
  const sent = [];
  const backend = { send: ({ tag }) => sent.push(tag) };
  const calls = new BackendCalls();
  const send = (tag, tenant) => calls.send(backend, { type: "decode", tag }, 0, tenant);
  const [first] = range(MAX_CALLS_PER_TENANT).map((tag) => send(tag, "a"));
  assert.throws(() => send(1000, "a"), { code: "overloaded" });
  send(1001, "b");
  calls.receive(backend, { type: "text", tag: 0 });
  await first;
  send(1002, "a");
  assert.deepEqual(sent.slice(MAX_CALLS_PER_TENANT), [1001, 1002]);
});
