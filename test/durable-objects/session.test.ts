import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { deployment } from "../support/deployment.ts";
import { range } from "../support/random.ts";
import { backend, caller, events, eventually, OFF, R } from "../support/stack.ts";

const one = await backend();
const edge = await deployment({
  variables: { OUTRIDER_API_KEYS: "ann:key", OUTRIDER_BACKENDS: one.url },
});
after(() => Promise.all([edge.stop(), one.stop()]));

const ann = caller(edge.url, "key");
const start = async (body) => (await ann.ok("POST", "/v1/sessions", body)).id;
const inspect = (session, order) => edge.inspect("SESSION", ["ann", session], order);

describe("storage", () => {
  test("finished turns keep no prediction, and a turn does not read the earlier requests", async (t) => {
    const session = await start();
    const turn = { session, prompt: "", max_tokens: 1, ...OFF };
    const prediction = { type: "content", content: "a b c d ".repeat(2 ** 15) };
    await ann.complete({ ...turn, prompt: R });
    for (const _ of range(24)) await ann.complete({ ...turn, prediction });
    const { bytes } = await inspect(session);
    const { sqlBytes } = await edge.measure(() => ann.complete(turn));
    t.diagnostic(`${bytes} bytes stored, ${sqlBytes} read by a turn`);
    assert.ok(bytes < 2 ** 19, `${bytes} bytes are stored`);
    assert.ok(sqlBytes < 2 ** 14, `${sqlBytes} bytes were read`);
    assert.equal((await ann.ok("GET", `/v1/sessions/${session}`)).messages.length, 52);
  });

  test("the last eight turns can be replayed, and an older one's retry is not run again", async () => {
    const turn = { session: await start(), prompt: " a", max_tokens: 1, ...OFF };
    const keyed = (i) => ({ headers: { "idempotency-key": `turn ${i}` } });
    const streams = [];
    for (const i of range(9)) streams.push(await ann.stream(turn, keyed(i)));
    const replay = await ann.send("GET", `/v1/sessions/${turn.session}/stream`, undefined, {
      headers: { "last-event-id": "2-0" },
    });
    assert.deepEqual(await Array.fromAsync(events(replay)), streams[1]);
    assert.equal((await ann.attempt({ ...turn, stream: true }, keyed(0))).status, 404);
  });

  for (const [limit, turns, answerBytes] of [
    ["bytes", 4, 2 ** 20 - 100],
    ["turns", 9999, 0],
  ]) {
    test(`a session that is full of ${limit} refuses a turn, and can still be read`, async () => {
      const session = await start();
      await inspect(session, {
        sql: `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${turns})
          INSERT INTO turns (state, digest, input, answer)
          SELECT 'completed', '', '{"text":""}', hex(zeroblob(${answerBytes / 2})) FROM n`,
      });
      if (limit === "turns") await ann.complete({ session, prompt: R });
      const before = await ann.ok("GET", `/v1/sessions/${session}`);
      const { status, body } = await ann.attempt({ session, prompt: "a".repeat(400) });
      assert.deepEqual(
        [status, body.error.code, body.error.param],
        [400, "context_length_exceeded", "session"],
      );
      assert.match(body.error.message, /session is full/);
      assert.deepEqual(await ann.ok("GET", `/v1/sessions/${session}`), before);
    });
  }
});

describe("erasure", () => {
  /** The runtime's own retries all come within about two minutes. */
  const hasLaterAlarm = async (session) =>
    (await inspect(session).catch(() => ({}))).alarmAt > Date.now() + 200_000;

  test("an alarm that cannot erase its session is set again", async (t) => {
    await edge.inject(t, { fail: ["storage.deleteAll"] });
    const session = await start({ ttl_seconds: 1 });
    await eventually(() => edge.logs.some((line) => line.includes("storage.deleteAll failed")));
    await eventually(() => hasLaterAlarm(session));
    await edge.inject(t, {});
    await inspect(session, { alarmAt: Date.now() });
    await eventually(async () => {
      const sql = "SELECT name FROM sqlite_master WHERE name = 'turns'";
      const { rows, alarmAt } = await inspect(session, { sql });
      return rows.length === 0 && alarmAt === null;
    });
  });

  test("a stored response has an alarm for its expiry, which erases it", async () => {
    const { id } = await ann.ok("POST", "/v1/responses", { input: R, max_output_tokens: 1 });
    const { rows, alarmAt } = await inspect(id, { sql: "SELECT expires_at FROM session" });
    assert.equal(alarmAt, rows[0].expires_at);
    await inspect(id, { sql: "UPDATE session SET expires_at = 1", alarmAt: Date.now() });
    assert.equal((await ann.call("GET", `/v1/responses/${id}`)).status, 404);
    const sql = "SELECT name FROM sqlite_master WHERE name = 'turns'";
    await eventually(async () => (await inspect(id, { sql })).rows.length === 0);
  });

  test("an alarm that finds a later release's format is set again, and erases nothing", async () => {
    const sql = "CREATE TABLE format AS SELECT 99 version";
    await inspect("later", { sql, alarmAt: Date.now() });
    await eventually(() => hasLaterAlarm("later"));
    assert.deepEqual((await inspect("later", { sql: "SELECT * FROM format" })).rows, [
      { version: 99 },
    ]);
  });
});

describe("fields that a token fixes", () => {
  /** Makes a turn with a new session's token, and gives the tokens that it found cached. */
  async function turnWith(tokenBody, request) {
    const session = await start();
    const { token } = await ann.ok("POST", `/v1/sessions/${session}/tokens`, tokenBody);
    const { usage } = await caller(edge.url, token).complete({
      session,
      temperature: 0,
      ...request,
    });
    return usage.prompt_tokens_details.cached_tokens;
  }

  test("cache_salt overrules the holder's, and means what it does in a request", async () => {
    const prompt = `private ${R}`;
    await ann.complete({ prompt, cache_salt: "Zoë" });
    assert.equal(await turnWith({ cache_salt: "another" }, { prompt, cache_salt: "Zoë" }), 0);
    assert.ok((await turnWith({ cache_salt: "Zoë" }, { prompt, cache_salt: "other" })) > 0);
    assert.ok((await turnWith({}, { prompt, cache_salt: "Zoë" })) > 0);
  });

  test("speculation.learn overrules the holder's, either way", async () => {
    await ann.ok("DELETE", "/v1/datastore");
    for (const [learn, max_tokens] of [
      [false, 30],
      [true, 12],
    ]) {
      const request = { prompt: R, max_tokens, speculation: { learn: !learn } };
      await turnWith({ speculation: { learn } }, request);
    }
    const stats = () => ann.ok("GET", "/v1/datastore");
    await eventually(async () => (await stats()).documents > 0);
    const { documents, tokens } = await stats();
    assert.ok(documents === 1 && tokens < 30, `${tokens} tokens in ${documents} documents`);
  });
});
