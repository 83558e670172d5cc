import assert from "node:assert/strict";
import { mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { test } from "node:test";
import stored from "../fixtures/state-v1.json" with { type: "json" };
import { scratch } from "../support/scratch.ts";
import { EDGE, events, eventually, stack, textOf, user } from "../support/stack.ts";

/** The fixture is a SQL dump of each object's file. It stands for users' data: never edit it. */
async function restored(t, afterwards = "") {
  const stateDir = scratch();
  for (const [name, dump] of Object.entries(stored.files)) {
    mkdirSync(dirname(join(stateDir, name)), { recursive: true });
    using database = new DatabaseSync(join(stateDir, name));
    database.exec(dump + afterwards);
  }
  const api = await stack({ stateDir });
  t.after(api.stop);
  return api;
}

test("a session and a datastore of version 1 open whole", async (t) => {
  const api = await restored(t);
  const path = `/v1/sessions/${stored.session}`;
  assert.deepEqual((await api.ok("GET", path)).messages, [
    ...user("Hi"),
    { role: "assistant", content: " a b c d" },
  ]);
  assert.deepEqual(
    await Array.fromAsync(events(await api.send("GET", `${path}/stream`))),
    stored.chunks,
  );
  await api.complete({
    session: stored.session,
    messages: user("On"),
    max_tokens: 1,
    speculation: { learn: false },
  });

  assert.equal((await api.ok("GET", "/v1/datastore")).tokens, 10);
  const answer = await api.complete({ prompt: " u", temperature: 0, ...EDGE });
  assert.deepEqual([textOf(answer), answer.speculation.accepted], [" v w x y z", 4]);
});

test("data from a later release is refused, with the remedy in the log", async (t) => {
  const api = await restored(t, "UPDATE format SET version = 99;");
  for (const path of [`/v1/sessions/${stored.session}`, "/v1/datastore"]) {
    assert.equal((await api.call("GET", path)).status, 500);
  }
  await eventually(() => api.logs.some((line) => line.includes("Upgrade Outrider")));
});
