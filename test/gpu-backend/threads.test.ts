import assert from "node:assert/strict";
import { test } from "node:test";
import { Thread } from "../../gpu-backend/threads/rpc.ts";

const start = () => new Thread("test/support/exiting-thread", {});
const LIMIT = { timeout: 20_000 };

test("a thread that exits fails its pending calls and later ones", LIMIT, async () => {
  const thread = start();
  const calls = [thread.call("exit", 3), thread.call("echo", 1), thread.crashed];
  await Promise.all(calls.map((call) => assert.rejects(call, /exited with code 3/)));
  await assert.rejects(thread.call("echo", 2), /exited with code 3/);
  await thread.close();
});

test(
  "a call that cannot be sent takes no other's reply, and closing is no crash",
  LIMIT,
  async () => {
    const thread = start();
    assert.throws(() => thread.call("echo", () => {}), { name: "DataCloneError" });
    assert.equal(await thread.call("echo", 1), 1);
    await thread.close();
    assert.equal(await Promise.race([thread.crashed, "closed"]), "closed");
  },
);
