/** What the running release has stored opens in this one. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { range } from "../support/random.ts";
import { startRelease } from "../support/release.ts";
import { scratch } from "../support/scratch.ts";
import { backend, caller, events, OFF, R, stack, take, textOf } from "../support/stack.ts";

test("a session of many turns, stopped in mid-answer, goes on with its token and its keys", async (t) => {
  const one = await backend();
  t.after(one.stop);
  const [stateDir, variables] = [scratch(), { OUTRIDER_API_KEYS: "ann:key" }];
  const release = await startRelease(
    t,
    ["dev", "--backend", one.url, "--state-dir", stateDir],
    variables,
  );
  const before = caller(release.url, "key");
  const { id: session } = await before.ok("POST", "/v1/sessions");
  const path = `/v1/sessions/${session}`;
  const { token } = await before.ok("POST", `${path}/tokens`);
  const short = { session, prompt: ' "é" a', temperature: 0, max_tokens: 2 };
  const keyed = (i) => ({ headers: { "idempotency-key": `turn ${i}` } });
  const replies = [];
  for (const i of range(10)) replies.push(await before.complete(short, keyed(i)));
  assert.equal((await before.attempt({ ...short, max_tokens: 9000 })).status, 400);
  const { messages } = await before.ok("GET", path);
  const long = { temperature: 1.5, seed: 9, max_tokens: 1500, ignore_eos: true, ...OFF };
  const seen = await take(await before.open({ ...long, session, prompt: R }), 20);
  one.process.kill("SIGSTOP");
  assert.equal((await before.ok("GET", path)).last_turn.state, "running");
  await release.stop();
  one.process.kill("SIGCONT");

  const upgraded = await stack({ backend: [one.url], stateDir, variables });
  t.after(upgraded.stop);
  const after = caller(upgraded.url, token);
  const headers = { "last-event-id": seen.at(-1).eventId };
  const rest = await Array.fromAsync(
    events(await after.send("GET", `${path}/stream`, undefined, { headers })),
  );
  const prompt = messages.map(({ content }) => content).join("") + R;
  const expected = textOf(await caller(upgraded.url, "key").complete({ ...long, prompt }));
  assert.equal(textOf([...seen, ...rest]), expected);
  assert.deepEqual((await after.ok("GET", path)).messages.slice(0, -2), messages);
  assert.deepEqual(await after.complete(short, keyed(4)), replies[4]);
  assert.equal((await after.attempt(short, keyed(3))).status, 404);
});
