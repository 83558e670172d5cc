import assert from "node:assert/strict";
import { mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { test } from "node:test";
import stored from "../fixtures/state-v1.json" with { type: "json" };
import storedV2 from "../fixtures/state-v2.json" with { type: "json" };
import storedV3 from "../fixtures/state-v3.json" with { type: "json" };
import { scratch } from "../support/scratch.ts";
import { caller, EDGE, events, eventually, readReplyText, stack, user } from "../support/stack.ts";

/** The fixture is a SQL dump of each object's file. It stands for users' data: never edit it. */
async function restored(t, afterwards = "", { files, variables = {} } = stored) {
  const stateDir = scratch();
  for (const [name, dump] of Object.entries(files)) {
    mkdirSync(dirname(join(stateDir, name)), { recursive: true });
    using database = new DatabaseSync(join(stateDir, name));
    database.exec(dump + afterwards);
  }
  const api = await stack({ stateDir, variables });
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
  assert.deepEqual([readReplyText(answer), answer.speculation.accepted], [" v w x y z", 4]);
});

test("a version 1 session keeps its old, failed and running turns through the migration", async (t) => {
  // Turns 2 to 11 repeat the fixture's one turn with text of their own. Turn 5 failed, and 11 runs.
  const text = 'nul \0 "quoted" \\ é 🙂';
  const moreTurns = `
    WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 11)
    INSERT INTO turns SELECT i, CASE i WHEN 5 THEN 'failed' WHEN 11 THEN 'running' ELSE state END,
      NULL, digest, replace(request, '"Hi"', '${JSON.stringify(text)}'), iif(i IN (5, 11), NULL, answer)
    FROM n, turns;`;
  const [name, dump] = Object.entries(stored.files).find(([file]) => file.includes("Session"));
  const api = await restored(t, moreTurns, { files: { [name]: dump } });
  const read = () => api.ok("GET", `/v1/sessions/${stored.session}`);
  await eventually(async () => (await read()).last_turn.state !== "running");
  const turnOf = (content) => [...user(content), { role: "assistant", content: " a b c d" }];
  assert.deepEqual((await read()).messages, ["Hi", ...Array(9).fill(text)].flatMap(turnOf));
});

test("a session of version 2 and the keys of version 1 open whole", async (t) => {
  const { url } = await restored(t, "", storedV2);
  const path = `/v1/sessions/${storedV2.session}`;
  for (const secret of [storedV2.key, storedV2.token]) {
    const api = caller(url, secret);
    assert.deepEqual((await api.ok("GET", path)).messages, storedV2.messages);
    assert.deepEqual(
      await Array.fromAsync(events(await api.send("GET", `${path}/stream`))),
      storedV2.chunks,
    );
  }
  assert.equal((await caller(url, storedV2.revokedKey).call("GET", path)).status, 401);
});

test("a session with calls and a stored response, of version 3, open whole", async (t) => {
  const api = await restored(t, "", storedV3);
  const { session, messages, chunks, response } = storedV3;
  const path = `/v1/sessions/${session}`;
  assert.deepEqual((await api.ok("GET", path)).messages, messages);
  assert.deepEqual(await Array.fromAsync(events(await api.send("GET", `${path}/stream`))), chunks);
  assert.deepEqual(await api.ok("GET", `/v1/responses/${response.id}`), response);
  await api.ok("POST", "/v1/responses", {
    previous_response_id: response.id,
    input: "On",
    max_output_tokens: 1,
  });
});

test("data from a later release is refused, with the remedy in the log", async (t) => {
  const api = await restored(t, "UPDATE format SET version = 99;");
  for (const path of [`/v1/sessions/${stored.session}`, "/v1/datastore"]) {
    assert.equal((await api.call("GET", path)).status, 500);
  }
  await eventually(() => api.logs.some((line) => line.includes("Upgrade Outrider")));
});
