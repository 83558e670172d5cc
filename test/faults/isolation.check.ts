/** Requests at the documented limits, which must do no harm to anyone else's. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import * as fc from "fast-check";
import { platform } from "../support/platform/index.ts";
import { range } from "../support/random.ts";
import { logprobAt, scoringBackend } from "../support/scoring-backend.ts";
import { caller, eventually, OFF, readReplyText, user } from "../support/stack.ts";

const MB = 2 ** 20;
const backend = await scoringBackend({ stepMs: 3 });
const variables = { OUTRIDER_API_KEYS: "greedy:greedy-key,steady:steady-key" };
const edges = {};
for (const scheme of ["http", "ws"])
  edges[scheme] = await platform({ backends: [backend.url.replace("http", scheme)], variables });
after(() => Promise.all([...Object.values(edges), backend].map((part) => part.stop())));
const edge = edges.http;
const api = caller(edge.url, "greedy-key");

const askForEcho = (length) => ({ prompt: range(length), echo: true, logprobs: 20, max_tokens: 1 });
const askForChat = (n, max_tokens) => ({
  messages: user("1"),
  n,
  max_tokens,
  logprobs: true,
  top_logprobs: 20,
});

test("a prompt of 14,000 tokens is echoed with 20 log-probabilities each", async () => {
  const { logprobs, text } = (await api.complete(askForEcho(14_000))).choices[0];
  assert.deepEqual(logprobs.token_logprobs.slice(0, -1), [
    null,
    ...range(14_000).slice(1).map(logprobAt),
  ]);
  assert.ok(logprobs.tokens.every((token, i) => text.startsWith(token, logprobs.text_offset[i])));
  assert.equal(Object.keys(logprobs.top_logprobs.at(-2)).length, 21);
  assert.deepEqual(edge.logged("link_down"), []);
});

test("a streamed echo adds up to the unstreamed one, and begins with the prompt", async () => {
  const request = { ...askForEcho(300), max_tokens: 5, seed: 1 };
  const [whole] = (await api.complete(request)).choices;
  const chunks = await api.stream(request);
  assert.equal(readReplyText(chunks), whole.text);
  assert.ok(readReplyText(chunks[0]).startsWith(` ${range(300).join(" ")}`));
  for (const [field, all] of Object.entries(whole.logprobs))
    assert.deepEqual(
      chunks.flatMap(({ choices }) => choices[0].logprobs?.[field] ?? []),
      all,
    );
});

test("a request for more than one reply can hold is refused before any work", async () => {
  const opened = async () => (await edge.report()).calls["worker -> Dispatcher.open"];
  const before = await opened();
  const { status, body } = await api.attempt(askForChat(64, 900));
  assert.deepEqual([status, body.error?.param], [400, "stream"]);
  assert.match(body.error.message, /Set stream to true/);
  assert.equal(await opened(), before);
  assert.equal((await api.attempt({ ...askForEcho(14_000), n: 4 })).body.error.param, "stream");
});

test("large replies share a budget, and each gives its share back", async (t) => {
  const bytesOf = () => new Uint8Array(2 ** 16).fill(97);
  const change = (model) => ({ ...model, vocabulary: { ...model.vocabulary, bytesOf } });
  const wordy = await scoringBackend({ change });
  const own = await platform({ backends: [wordy.url] });
  t.after(() => Promise.all([own.stop(), wordy.stop()]));
  const ask = (megabytes) => own.attempt({ prompt: "1", max_tokens: 16 * megabytes, ...OFF });

  const { status, body } = await ask(25);
  assert.deepEqual([status, body.error?.param], [400, "stream"]);
  const replies = await Promise.all([ask(14), ask(14), ask(1 / 8)]);
  assert.deepEqual(replies.map((reply) => reply.status).sort(), [200, 200, 429]);
  assert.equal(replies[2].status, 200);
  assert.equal(readReplyText((await ask(14)).body).length, 14 * MB);
});

test("64 scored streams that nobody reads hold little of the isolate's heap", async () => {
  using inspector = await edges.ws.inspect();
  const before = await inspector.liveBytes();
  const body = { ...askForChat(64, 900), stream: true };
  const response = await caller(edges.ws.url, "greedy-key").send(
    "POST",
    "/v1/chat/completions",
    body,
  );
  let engineSteps;
  await eventually(async () => {
    const earlier = engineSteps;
    await sleep(500);
    engineSteps = backend.steps();
    return engineSteps === earlier;
  });
  const heldMb = ((await inspector.liveBytes()) - before) / MB;
  await response.body.cancel();
  assert.ok(heldMb < 20, `${heldMb} MB`);
});

const words = (count) =>
  range(count)
    .map((i) => i % 24)
    .join(" ");
/** Each has one or two fields at the limit that docs/api.md gives, or just past it. */
const EXTREMES = [
  { ...askForEcho(1000), max_tokens: 0 },
  askForEcho(50_000),
  { ...askForEcho(60), n: 32 },
  askForChat(64, 900),
  askForChat(16, 40),
  { prompt: "1", n: 128, max_tokens: 8 },
  { prompt: range(128).map((i) => [i]), max_tokens: 4 },
  { prompt: `1${" ".repeat(4 * MB - 1000)}`, echo: true },
  { prompt: `1${" ".repeat(4 * MB)}` },
  { prompt: "1", prediction: { type: "content", content: "1 ".repeat(2 ** 17) }, n: 2 },
  { prompt: words(40_000), max_tokens: 4 },
  { prompt: "1", logit_bias: Object.fromEntries(range(1024).map((token) => [token, -100])) },
  {
    prompt: "1",
    max_tokens: 300,
    stop: range(16).map((i) => ` ${words(120)}`.slice(0, 255) + "ab"[i % 2]),
  },
  // Without a stop, this would run to the end of the context.
  { prompt: "1", max_tokens: 2 ** 53 - 1, top_k: 2 ** 53 - 1, stop: "7" },
];
const OPTIONS = [
  {},
  { speculation: { min_nodes: 128, max_nodes: 128 } },
  { speculation: { min_nodes: 128, max_nodes: 128, edge_only: true } },
  { slo: { ttft_ms: Number.MIN_VALUE, tpot_ms: Number.MIN_VALUE } },
  { slo: { ttft_ms: Number.MAX_VALUE, tpot_ms: Number.MAX_VALUE } },
  { seed: 2 ** 64, temperature: Number.MIN_VALUE, presence_penalty: 2, frequency_penalty: -2 },
];

/** Sends a request in one of three manners, and returns its status. */
async function send(client, [extreme, option, manner]) {
  const body = { ...EXTREMES[extreme], ...OPTIONS[option], stream: manner !== "whole" };
  const response = await client.send(
    "POST",
    body.messages ? "/v1/chat/completions" : "/v1/completions",
    body,
  );
  let bytes = 0;
  for await (const chunk of response.body) {
    assert.ok(
      !response.ok || !Buffer.from(chunk).includes('{"error"'),
      "a stream ended in an error",
    );
    bytes += chunk.length;
    if (bytes > (manner === "abandoned" ? 0 : 2 * MB) && manner !== "whole") break;
  }
  return response.status;
}

for (const [seed, scheme] of ["http", "ws"].entries()) {
  test(`over ${scheme}, requests at the limits never disturb another tenant's stream`, async () => {
    const { url, logged } = edges[scheme];
    const [greedy, steady] = [caller(url, "greedy-key"), caller(url, "steady-key")];
    const request = { prompt: "7", seed: 5, max_tokens: 1_000_000 };
    const chunks = await steady.open(request);
    let [text, isOver] = ["", false];
    const reading = (async () => {
      for await (const chunk of chunks) {
        text += readReplyText(chunk);
        if (isOver) return;
      }
      assert.fail("The steady stream ended.");
    })();

    const manners = fc.constantFrom("whole", "streamed", "abandoned");
    const one = (extreme) => fc.tuple(extreme, fc.nat(OPTIONS.length - 1), manners);
    // Each extreme leads a round on one of the links, beside two that are drawn at random.
    for (const leader of range(EXTREMES.length).filter((i) => i % 2 === seed)) {
      const other = one(fc.nat(EXTREMES.length - 1));
      const property = fc.asyncProperty(
        fc.tuple(one(fc.constant(leader)), other, other),
        async (round) => {
          for (const status of await Promise.all(round.map((each) => send(greedy, each))))
            assert.ok([200, 400, 413].includes(status), `status ${status}`);
        },
      );
      await fc.assert(property, { seed: 100 * seed + leader, numRuns: 1, endOnFailure: true });
    }
    isOver = true;
    await reading;

    for (const event of ["link_down", "answer_reopened", "answer_lost", "request_failed"])
      assert.deepEqual(logged(event), []);
    assert.deepEqual(
      backend.logs.filter(({ event }) => event === "step_failed"),
      [],
    );
    const max_tokens = text.split(" ").length - 1;
    assert.ok(max_tokens > 100);
    assert.equal(
      text,
      readReplyText(
        await steady.complete({ ...request, max_tokens, speculation: { min_nodes: 16 } }),
      ),
    );
  });
}
