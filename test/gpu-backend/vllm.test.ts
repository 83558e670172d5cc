/** The whole stack beside stand-ins for vLLM. test/vllm/ has the checks that need Python. */
import assert from "node:assert/strict";
import { after, afterEach, before, test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { GREEDY, NO_SPECULATION } from "../../core/protocol/generation.ts";
import { systemClock } from "../../core/util/clock.ts";
import { startVllmBackend } from "../../gpu-backend/server/start-vllm-backend.ts";
import { openVllm } from "../../gpu-backend/vllm/open-vllm.ts";
import { VllmGenerator } from "../../gpu-backend/vllm/vllm-generator.ts";
import {
  eventually,
  OFF,
  R,
  readReplyText,
  stack,
  take,
  tinyModel,
  user,
} from "../support/stack.ts";
import { VOCAB_SIZE } from "../support/tiny-tokenizer.ts";
import { findFreePort, StandInVllm, vllmFlags } from "../support/vllm.ts";

const SAMPLED = { prompt: R, temperature: 0.8, seed: 5, max_tokens: 40, ignore_eos: true };
const schema = {
  type: "object",
  properties: { city: { enum: ["Paris", "Rome"] } },
  required: ["city"],
  additionalProperties: false,
};
const CALL = {
  messages: user("a b"),
  tools: [{ type: "function", function: { name: "weather", strict: true, parameters: schema } }],
  tool_choice: "required",
  parallel_tool_calls: false,
  seed: 2,
  max_tokens: 200,
};

const log = () => {};
const open = (server, more) =>
  openVllm(
    { ...vllmFlags(server, tinyModel), quant: "f32", clock: systemClock, log, ...more },
    log,
  );

let vllm;
let opened;
let api;
const stops = [];

async function startMember() {
  const server = await new StandInVllm().start();
  const member = await open(server);
  const options = { host: "127.0.0.1", port: 0, maxRunning: 8, maxWaiting: 8, log };
  const backend = await startVllmBackend(member, options);
  stops.push(async () => {
    await backend.stop(0);
    await member.close();
    server.stop();
  });
  return { server, member, url: backend.url.replace("http", "ws") };
}

before(async () => {
  const first = await startMember();
  [vllm, opened] = [first.server, first.member];
  api = await stack({ backend: [first.url] });
});
afterEach(() => {
  Object.assign(vllm, { beforeStep: nextTurn, missesReply: () => false, isBroken: () => false });
});
after(async () => {
  await api.stop();
  await Promise.all(stops.map((stop) => stop()));
});

/** Holds the stand-in's answers at a length, until `release` is called. */
function holdAt(server, limit) {
  const { promise, resolve } = Promise.withResolvers();
  server.beforeStep = (length) => (length >= limit ? promise : nextTurn());
  return resolve;
}

test("drafts are accepted, and leave the text alone", async () => {
  for (const request of [{ ...SAMPLED, temperature: 0 }, SAMPLED, { ...SAMPLED, stop: " f a b" }]) {
    const off = await api.complete({ ...request, ...OFF });
    const on = await api.complete(request);
    assert.equal(readReplyText(on), readReplyText(off));
    assert.equal(off.speculation.drafted, 0);
    assert.ok(on.speculation.accepted > 0);
    assert.equal(on.speculation.steps + on.speculation.accepted, on.usage.completion_tokens);
  }
});

test("drafts come from the edge's datastore too", async () => {
  const request = { ...SAMPLED, prompt: "x", temperature: 2, max_tokens: 100 };
  await api.complete(request);
  await eventually(async () => (await api.complete(request)).speculation.accepted_by.edge > 0);
});

test("drafting resumes after steps that were not reported", async () => {
  const expected = readReplyText(await api.complete({ ...SAMPLED, ...OFF }));
  vllm.missesReply = (length) => length < 20;
  const reply = await api.complete(SAMPLED);
  assert.equal(readReplyText(reply), expected);
  assert.ok(reply.speculation.accepted > 0);
});

test("a forced call is the same with drafts, without them, and when masks come late", async () => {
  const call = async (more) =>
    (await api.complete({ ...CALL, ...more })).choices[0].message.tool_calls[0].function;
  const expected = await call(OFF);
  assert.match(JSON.parse(expected.arguments).city, /^(Paris|Rome)$/);
  assert.deepEqual(await call(), expected);
  const sent = vllm.requests.length;
  vllm.missesReply = (length) => length % 5 === 0;
  for (const more of [OFF, {}]) assert.deepEqual(await call(more), expected);
  assert.ok(vllm.requests.length > sent + 2);
});

test("the model may choose a retry token, but logits that give no token end the answer", async () => {
  for (const token of [VOCAB_SIZE - 1, VOCAB_SIZE - 2]) {
    const reply = await api.complete({ ...SAMPLED, max_tokens: 3, logit_bias: { [token]: 100 } });
    assert.equal(reply.usage.completion_tokens, 3);
  }
  vllm.isBroken = (position) => position === 2;
  assert.match((await api.attempt(SAMPLED)).body.error.message, /could not sample/);
});

test("log-probabilities, echo and empty answers are passed on", async () => {
  const greedy = { prompt: R, temperature: 0, max_tokens: 2 };
  const { logprobs } = (await api.complete({ ...greedy, logprobs: 1 })).choices[0];
  assert.deepEqual(logprobs.token_logprobs, [-3, -3]);
  assert.equal(logprobs.top_logprobs[1].A, -1);
  assert.equal(readReplyText(await api.complete({ ...greedy, echo: true })), `${R} c d`);
  assert.equal(readReplyText(await api.complete({ ...greedy, echo: true, max_tokens: 0 })), R);
});

test("each cache scope has its own salt", async () => {
  for (const salt of ["a/@", "a/@", "b"])
    await api.complete({ prompt: R, max_tokens: 1, cache_salt: salt });
  const [first, same, other] = vllm.requests.slice(-3).map((body) => body.cache_salt);
  assert.match(first, /^\w{1,128}$/);
  assert.deepEqual([same === first, other === first], [true, false]);
});

test("what vLLM cannot do is refused by name", async () => {
  for (const [more, param] of [
    [{ echo: true, logprobs: 1 }, "echo"],
    [{ slo: { tpot_ms: 50 } }, "slo"],
    [{ speculation: { edge_only: true } }, "speculation"],
  ]) {
    const { error } = (await api.attempt({ ...SAMPLED, ...more })).body;
    assert.deepEqual([error.code, error.param], ["unsupported_parameter", param]);
  }
});

test("a slow reader stops vLLM's request, and so does cancelling", async (t) => {
  const { server, vocabulary } = opened;
  const generator = new VllmGenerator({ server, vocabulary, clock: systemClock, draftSources: [] });
  t.after(() => generator.close());
  const generation = {
    input: { text: "" },
    sampling: GREEDY,
    speculation: NO_SPECULATION,
    stop: [],
    cacheScope: "",
  };
  const request = { prompt: [256], prediction: [], committed: [], maxTokens: 4000, window: 8 };
  const tokens = [];
  const listener = {
    onOutput: ({ commit }) => tokens.push(...commit.tokens),
    onError: assert.fail,
  };
  const speculation = { ...NO_SPECULATION, isSampled: true };
  assert.throws(
    () => generator.open({ ...request, generation: { ...generation, speculation } }),
    /speculation: a vLLM backend lacks the capability "rejection_sampling"/,
  );
  const handle = generator.open({ ...request, generation }, listener);
  await eventually(() => handle.isPaused && vllm.running === 0);
  assert.equal(tokens.length, 8);

  const release = holdAt(vllm, 12);
  handle.acknowledge(8);
  await eventually(() => tokens.length === 12);
  handle.cancel();
  release();
  await eventually(() => vllm.running === 0);
  assert.deepEqual(tokens, [257, 258, 259, 260, 261, 256, 257, 258, 259, 260, 261, 256]);
});

test("start-up names what is wrong, and tells unlike servers apart", async (t) => {
  const other = await new StandInVllm().start();
  t.after(() => other.stop());
  const closed = `http://127.0.0.1:${await findFreePort()}`;
  await assert.rejects(open(other, { vllmUrl: closed }), /Cannot use the vLLM at .*ECONNREFUSED/);
  await assert.rejects(open(other, { vllmUrl: "localhost:8000" }), /must start with http/);
  await assert.rejects(open(other, { quant: "q8" }), /--quant does not apply/);
  await assert.rejects(open(other, { vllmSocket: vllm.socket }), /in use/);
  other.identity = { dtype: "bfloat16" };
  const unlike = await open(other);
  await unlike.close();
  assert.notEqual(unlike.info.fingerprint, opened.info.fingerprint);
  other.hasPlugin = false;
  await assert.rejects(open(other), /without Outrider's plugin/);
});

test("an answer moves unchanged when its vLLM dies, and a changed vLLM is not used", async (t) => {
  const members = [await startMember(), await startMember()];
  const pool = await stack({ backend: members.map(({ url }) => url) });
  t.after(() => pool.stop());
  const expected = readReplyText(await api.complete(SAMPLED));
  const releases = members.map(({ server }) => holdAt(server, 10));
  const chunks = await pool.open(SAMPLED);
  const first = await take(chunks, 2);
  const lost = members.find(({ server }) => server.running > 0);
  lost.server.stop();
  for (const release of releases) release();
  assert.equal(readReplyText([...first, ...(await Array.fromAsync(chunks))]), expected);

  await eventually(() => !lost.member.server.isUp);
  await lost.server.start();
  await eventually(() => lost.member.server.isUp);
  lost.server.stop();
  await lost.member.server.check();
  await eventually(() => !lost.member.server.isUp);
  lost.server.identity = { dtype: "bfloat16" };
  await lost.server.start();
  await assert.rejects(lost.member.crashed, /other weights or settings/);
  assert.equal(lost.member.server.isUp, false);
});
