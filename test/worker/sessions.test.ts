import assert from "node:assert/strict";
import { after, test } from "node:test";
import { killRuntime, storedText } from "../support/runtime.ts";
import { scratch } from "../support/scratch.ts";
import {
  backend,
  EDGE,
  events,
  eventually,
  OFF,
  R,
  readReplyText,
  stack,
  take,
  user,
} from "../support/stack.ts";

const one = await backend();
const options = { backend: [one.url], stateDir: scratch() };
let api = await stack(options);
after(() => Promise.all([api.stop(), one.stop()]));

async function crash() {
  killRuntime();
  await api.stop();
  api = await stack(options);
}

const start = async (body) => (await api.ok("POST", "/v1/sessions", body)).id;
const stateOf = (id) => api.ok("GET", `/v1/sessions/${id}`);
const resume = async (id, last) => {
  const headers = last ? { "last-event-id": last } : {};
  return Array.fromAsync(
    events(await api.send("GET", `/v1/sessions/${id}/stream`, undefined, { headers })),
  );
};
const long = { prompt: R, temperature: 1.5, seed: 9, max_tokens: 1500, ignore_eos: true, ...OFF };

test("a turn continues the conversation, from its cached prefix, also after a crash", async () => {
  const session = await start();
  const turn = { session, temperature: 0, max_tokens: 12 };
  const first = await api.complete({ ...turn, messages: user("One") });
  await crash();
  const second = await api.complete({ ...turn, ...EDGE, messages: user("Two") });

  const messages = [
    ...user("One"),
    { role: "assistant", content: readReplyText(first) },
    ...user("Two"),
  ];
  const whole = await api.complete({ ...turn, session: null, messages });
  assert.deepEqual(
    [second.choices, second.usage.prompt_tokens],
    [whole.choices, whole.usage.prompt_tokens],
  );
  assert.ok(second.usage.prompt_tokens_details.cached_tokens >= first.usage.total_tokens - 1);
  assert.ok(second.speculation.accepted >= 9);
  assert.deepEqual((await stateOf(session)).messages, [
    ...messages,
    { role: "assistant", content: readReplyText(second) },
  ]);
});

test("plain prompts add up to one text", async () => {
  const turn = { session: await start(), temperature: 0, max_tokens: 2 };
  await api.complete({ ...turn, prompt: " a" });
  const next = await api.complete({ ...turn, prompt: "" });
  assert.deepEqual([readReplyText(next), next.usage.prompt_tokens], [" d e", 3]);
});

test("an answer outlives its connection, and resumes from any event", async () => {
  const session = await start();
  const chunks = await api.open({ ...long, session, max_tokens: 400 });
  const before = await take(chunks, 5);
  await chunks.return();
  await eventually(async () => (await stateOf(session)).last_turn.state === "completed");
  const all = await resume(session);
  assert.equal(readReplyText(all), readReplyText(await api.complete({ ...long, max_tokens: 400 })));
  assert.deepEqual([...before, ...(await resume(session, before.at(-1).eventId))], all);
  assert.deepEqual(await resume(session, all.at(-1).eventId), []);
});

test("a stream resumes after the runtime is killed in mid-answer", async () => {
  const session = await start();
  const before = await take(await api.open({ ...long, session }), 20);
  one.process.kill("SIGSTOP");
  assert.equal((await stateOf(session)).last_turn.state, "running");
  killRuntime();
  one.process.kill("SIGCONT");
  await api.stop();
  api = await stack(options);
  const rest = await resume(session, before.at(-1).eventId);
  assert.equal(readReplyText([...before, ...rest]), readReplyText(await api.complete(long)));
});

test("a concurrent turn gets 409, and a retry with its key joins the first", async () => {
  const request = { ...long, session: await start() };
  const keyed = { headers: { "idempotency-key": "k" } };
  const first = await api.open(request, keyed);
  const other = await api.attempt({ ...request, prompt: "x" });
  assert.deepEqual([other.status, other.body.error.code], [409, "turn_in_progress"]);
  assert.deepEqual(await api.stream(request, keyed), await Array.fromAsync(first));
  assert.equal((await stateOf(request.session)).messages.length, 2);
  assert.equal((await api.attempt({ ...request, prompt: "x" }, keyed)).status, 422);
});

test("a refused turn leaves the transcript as it was", async () => {
  const session = await start();
  assert.equal((await api.attempt({ session, prompt: " a".repeat(9000) })).status, 400);
  assert.equal((await api.attempt({ session, prompt: R, n: 2 })).body.error.param, "n");
  assert.equal((await api.complete({ session, prompt: R })).usage.prompt_tokens, 14);
});

test("deleting a session ends its stream, and erases it", async () => {
  const session = await start();
  const chunks = await api.open({ ...long, session, prompt: "MARK-ERASED", max_tokens: 8000 });
  assert.match(storedText(options.stateDir), /MARK-ERASED/);
  await api.ok("DELETE", `/v1/sessions/${session}`);
  assert.equal((await Array.fromAsync(chunks)).at(-1).error.code, "session_not_found");
  assert.equal((await api.call("GET", `/v1/sessions/${session}`)).status, 404);
  assert.doesNotMatch(storedText(options.stateDir), /MARK-ERASED/);
});

test("a session expires, and is erased", async () => {
  const session = await start({ ttl_seconds: 2 });
  await api.complete({ session, prompt: "MARK-EXPIRED" });
  await eventually(async () => (await api.call("GET", `/v1/sessions/${session}`)).status === 404);
  await eventually(() => !storedText(options.stateDir).includes("MARK-EXPIRED"));
});

test("a request outside a session leaves no text in storage or in the logs", async () => {
  await api.complete({ prompt: "MARK-PRIVATE" });
  await api.attempt({ prompt: "MARK-PRIVATE", temperature: "MARK-PRIVATE" });
  assert.doesNotMatch(storedText(options.stateDir) + api.logs.join(), /MARK-PRIVATE/);
});

test("an event id that names nothing is refused", async () => {
  const session = await start();
  const statusFor = async (id) =>
    (
      await api.call("GET", `/v1/sessions/${session}/stream`, undefined, {
        headers: { "last-event-id": id },
      })
    ).status;
  assert.deepEqual([await statusFor("soon"), await statusFor("4-1")], [400, 404]);
});
