/** GGUF models through the whole stack. */
import assert from "node:assert/strict";
import { test } from "node:test";
import recorded from "../fixtures/mtp-drafts.json" with { type: "json" };
import { range } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import { EDGE, fetchStatus, OFF, ON, R, readReplyText, stack, user } from "../support/stack.ts";
import { writeGguf } from "../support/tiny-gguf.ts";

async function serving(t, kind, options) {
  const model = writeGguf(scratch(), kind);
  const api = await stack({ model, device: "cpu", kvType: "f32", ...options });
  t.after(api.stop);
  return api;
}

test("a GGUF model completes, chats, stops and reuses a prefix", async (t) => {
  const api = await serving(t, "predictable");
  const copy = await api.complete({
    model: "predictable",
    prompt: R,
    temperature: 0,
    max_tokens: 12,
    ...ON,
  });
  assert.equal(readReplyText(copy), " c d e f a b c d e f a b");
  assert.ok(copy.speculation.steps < 6);
  const { choices } = await api.complete({ prompt: " u", temperature: 0 });
  assert.deepEqual([choices[0].text, choices[0].finish_reason], [" v w x y z", "stop"]);

  const chat = (content) =>
    api.complete({ messages: user(content), temperature: 0, max_tokens: 3 });
  assert.equal(readReplyText(await chat(`${R} one`)), " a b c");
  assert.ok((await chat(`${R} two`)).usage.prompt_tokens_details.cached_tokens > 14);
  const { engine, device, notices } = await fetchStatus(api.backends[0]);
  assert.deepEqual([engine, device, notices], ["llama", "CPU", []]);
});

test("a model's own head drafts text that has nothing to copy", async (t) => {
  const api = await serving(t, "qwen35-mtp");
  // The answer repeats no token before its 24th.
  const body = { prompt: recorded.prompt, temperature: 0, max_tokens: 21 };
  const expected = String.fromCharCode(...recorded.models["qwen35-mtp"].output.slice(0, 21));
  const forced = { min_nodes: 4, learn: false };
  const ngrams = await api.complete({ ...body, speculation: { ...forced, drafter: "ngram" } });
  const head = await api.complete({ ...body, speculation: forced, cache_salt: "head" });
  assert.deepEqual([readReplyText(ngrams), readReplyText(head)], [expected, expected]);
  assert.ok(ngrams.speculation.accepted_by.backend < 3, JSON.stringify(ngrams.speculation));
  assert.ok(head.speculation.accepted_by.backend >= 12, JSON.stringify(head.speculation));
});

for (const [kind, notice, speculates] of [
  ["qwen3", undefined, true],
  ["sliding", /sliding-window attention, so drafts are chains/, true],
  ["recurrent", /recurrent memory cannot roll back/, false],
  ["hybrid", /hybrid memory rolls back \d tokens at most/, true],
]) {
  test(`a ${kind} model gives one text alone, and crowded with speculation on`, async (t) => {
    // More prompts than the engine has caches, and more tokens than it has room for.
    const api = await serving(t, kind, { maxRunning: 6, kvCacheMb: 1, contextSize: 128 });
    const requests = range(45).map((seed) => ({
      prompt: `${R} ${R.slice(0, seed)}`,
      max_tokens: 40,
      ignore_eos: true,
      seed,
      temperature: seed % 2 ? 0.3 : 0,
    }));
    const expected = [];
    for (const [i, body] of requests.entries())
      expected.push(readReplyText(await api.complete({ ...body, ...OFF, cache_salt: `${i}` })));
    const replies = await Promise.all(
      requests.map((body, i) => api.complete({ ...body, ...(i % 3 ? ON : EDGE) })),
    );
    assert.deepEqual(
      replies.map((reply) => readReplyText(reply)),
      expected,
    );
    assert.equal(
      replies.some(({ speculation }) => speculation.accepted > 0),
      speculates,
    );
    const events = api.logs.filter((line) => line.startsWith("{")).map((line) => JSON.parse(line));
    assert.deepEqual(
      events.filter(({ event }) => event === "step_failed"),
      [],
    );
    const notices = events.filter(({ event }) => event === "engine_notice");
    assert.equal(notices.length, notice ? 1 : 0);
    if (notice) assert.match(notices[0].notice, notice);
  });
}
