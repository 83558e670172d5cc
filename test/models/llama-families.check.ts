/** Tiny models of today's architectures through the whole stack, with their real chat templates. */
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { GgufTokenizer } from "../../gpu-backend/engines/llama-cpp/tokenizer.ts";
import { assertClose } from "../support/engine.ts";
import { range } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import { OFF, ON, R, readReplyText, stack, user } from "../support/stack.ts";
import { writeGguf } from "../support/tiny-gguf.ts";

const data = process.env.OUTRIDER_TEST_DATA;
const skip = !data && "set OUTRIDER_TEST_DATA";
const GREEDY = { temperature: 0, max_tokens: 12 };

for (const [kind, template] of [
  ["qwen35-mtp", "Qwen3.5-4B"],
  ["gemma4", "google-gemma-4-31B-it"],
  ["gpt-oss", "openai-gpt-oss-120b"],
]) {
  test(`each turn on ${kind} reuses 90% of what it shares with the last`, { skip }, async (t) => {
    const more = {
      "tokenizer.chat_template": readFileSync(`${data}/templates/${template}.jinja`, "utf8"),
    };
    const model = writeGguf(scratch(), kind, { more });
    const api = await stack({
      model,
      device: "cpu",
      kvType: "f32",
    });
    t.after(api.stop);
    const tokenizer = new GgufTokenizer(model);
    const tokenize = (messages) => tokenizer.encodePrompt({ messages });

    let messages = user(
      "Explain how a hash table finds a key, and what happens when two keys collide.",
    );
    await api.complete({ messages, ...GREEDY });
    for (const question of ["And when it grows?", "Is that safe across threads?"]) {
      const before = tokenize(messages);
      messages = [...messages, { role: "assistant", content: "It probes." }, ...user(question)];
      const shared = tokenize(messages).findIndex((token, i) => token !== before[i]);
      const body = { messages, ...GREEDY, logprobs: true };
      const reply = await api.complete({ ...body, ...ON });
      const cached = reply.usage.prompt_tokens_details.cached_tokens;
      t.diagnostic(`${cached} of ${shared} shared tokens were reused`);
      assert.ok(cached >= 0.9 * shared, `${cached} of ${shared}`);

      const fresh = await api.complete({ ...body, ...OFF, cache_salt: question });
      assert.equal(fresh.usage.prompt_tokens_details.cached_tokens, 0);
      assert.deepEqual(readReplyText(reply), readReplyText(fresh));
      const logprobs = (one) => one.choices[0].logprobs.content.map(({ logprob }) => logprob);
      assertClose(logprobs(reply), logprobs(fresh), 5e-3);
    }

    const prompt = "x".repeat(180);
    await api.complete({ prompt, ...GREEDY });
    const { usage } = await api.complete({ prompt, ...GREEDY });
    assert.equal(usage.prompt_tokens_details.cached_tokens, 179);
  });
}

// These have room for far fewer sequences than they are sent.
for (const [kind, kvCacheMb] of [
  ["qwen35-mtp", 1],
  ["minimax-m3", 4],
  ["deepseek4", 8],
]) {
  test(`${kind} gives one text alone, and crowded with speculation on`, async (t) => {
    const model = writeGguf(scratch(), kind);
    const api = await stack({ model, device: "cpu", kvType: "f32", kvCacheMb, contextSize: 200 });
    t.after(api.stop);
    const requests = range(16).map((seed) => ({
      prompt: `${R} ${R} ${R.slice(0, seed)}`,
      max_tokens: 24,
      ignore_eos: true,
      temperature: 0,
    }));
    const expected = [];
    for (const [i, body] of requests.entries())
      expected.push(readReplyText(await api.complete({ ...body, ...OFF, cache_salt: `${i}` })));
    const replies = await Promise.all(requests.map((body) => api.complete({ ...body, ...ON })));
    assert.deepEqual(
      replies.map((reply) => readReplyText(reply)),
      expected,
    );
    assert.ok(replies.some(({ speculation }) => speculation.accepted > 0));
    assert.ok(replies.some(({ usage }) => usage.prompt_tokens_details.cached_tokens > 0));
    assert.deepEqual(
      api.logs.filter((line) => line.includes("step_failed")),
      [],
    );
  });
}
