/** What the running release has stored opens in this one. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { range } from "../support/random.ts";
import { buildRelease, startCurrent, startRelease } from "../support/release.ts";
import { scratch } from "../support/scratch.ts";
import {
  backend,
  caller,
  events,
  eventually,
  OFF,
  R,
  readReplyText,
  stack,
  take,
  tinyModel,
  user,
} from "../support/stack.ts";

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
  assert.equal((await before.attempt({ ...short, prompt: " a".repeat(9000) })).status, 400);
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
  const expected = readReplyText(await caller(upgraded.url, "key").complete({ ...long, prompt }));
  assert.equal(readReplyText([...seen, ...rest]), expected);
  assert.deepEqual((await after.ok("GET", path)).messages.slice(0, -2), messages);
  assert.deepEqual(await after.complete(short, keyed(4)), replies[4]);
  assert.equal((await after.attempt(short, keyed(3))).status, 404);
});

test("sessions and a datastore open through the release's SDK and flags", async (t) => {
  const { Outrider } = await import(pathToFileURL(join(await buildRelease(), "sdk/index.ts")));
  const flags = `--quant f32 --threads 1 --kv-cache-mb 64 --backends 1 --link-delay-ms 0`.split(
    " ",
  );
  const args = ["dev", "--model", tinyModel, "--state-dir", scratch(), ...flags];
  const variables = { OUTRIDER_API_KEYS: "ann:key" };
  const connect = ({ url }) => new Outrider({ baseURL: url, apiKey: "key", maxRetries: 0 });
  // 25 random letters, which only the datastore can draft.
  const letters = {
    prompt: "?",
    temperature: 2,
    seed: 4,
    max_tokens: 25,
    logit_bias: Object.fromEntries(range(26).map((i) => [65 + i, 30])),
    speculation: { edge_only: true, min_nodes: 8, max_nodes: 8, learn: false },
  };
  const common = {
    max_tokens: 12,
    temperature: 0,
    stream_options: { include_usage: true },
    speculation: { min_nodes: 8, trace: true, learn: false },
  };
  const turns = {
    chat: { ...common, messages: user(`é😀 ${R}`), logprobs: true, top_logprobs: 2 },
    completions: { ...common, prompt: `é😀 ${R}`, logprobs: 2 },
  };
  const readRawStream = async ({ url }, id) =>
    (await caller(url, "key").send("GET", `/v1/sessions/${id}/stream`)).text();

  const release = await startRelease(t, args, variables);
  const before = connect(release);
  const undrafted = await before.completions.create(letters);
  assert.ok(undrafted.speculation.steps > 14);
  await before.datastore.add({ documents: [readReplyText(undrafted), R] });
  const stats = await before.datastore.stats();
  assert.equal(stats.tokens, 39);
  const stored = [];
  for (const [api, turn] of Object.entries(turns)) {
    const session = await before.sessions.create();
    const chunks = await Array.fromAsync(session[api].stream(turn));
    const raw = await readRawStream(release, session.id);
    stored.push({ api, chunks, raw, state: await session.get() });
  }
  await release.stop();

  const current = await startCurrent(t, args, variables);
  const after = connect(current);
  assert.deepEqual(await after.datastore.stats(), stats);
  await eventually(async () => (await after.completions.create(letters)).speculation.steps < 13);
  for (const { api, chunks, raw, state } of stored) {
    const session = after.sessions.open(state.id);
    assert.deepEqual(await session.get(), state);
    assert.deepEqual(await Array.fromAsync(session.replay()), chunks);
    assert.equal(await readRawStream(current, state.id), raw);
    await Array.fromAsync(session[api].stream(turns[api]));
    const { messages, last_turn } = await session.get();
    assert.deepEqual(messages.slice(0, -2), state.messages);
    assert.deepEqual(last_turn, { number: 2, state: "completed" });
  }
  await current.stop();
});
