import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { range } from "../support/random.ts";
import {
  eventually,
  fetchStatus,
  OFF,
  ON,
  R,
  readReplyText,
  stack,
  take,
  user,
} from "../support/stack.ts";
import { END, letter, TURN_END } from "../support/tiny-tokenizer.ts";

const api = await stack();
after(api.stop);

const greedy = { prompt: R, temperature: 0, ...ON };
const chat = { messages: user(R), temperature: 0, max_tokens: 6, ...ON };
const predicting = (content) => ({ prediction: { type: "content", content } });

describe("where an answer ends", () => {
  test("a completion has 16 tokens by default", async () => {
    const { choices, usage } = await api.complete(greedy);
    assert.equal(choices[0].text, " c d e f a b".repeat(3).slice(0, 32));
    assert.equal(choices[0].finish_reason, "length");
    assert.deepEqual(
      [usage.prompt_tokens, usage.completion_tokens, usage.total_tokens],
      [14, 16, 30],
    );
  });

  test("a draft whose first token is wrong gives way to the target's", async () => {
    const reply = await api.complete({
      ...greedy,
      prompt: " a",
      max_tokens: 4,
      ...predicting(" b z d e"),
    });
    assert.equal(readReplyText(reply), " b c d e");
  });

  test("end-of-text ends an accepted run at each offset", async () => {
    for (const offset of range(5)) {
      const tail = [..."uvwxyz"].map(letter);
      const lesson = [...tail, END, ...tail, END, ...tail.slice(0, offset + 1)];
      const { choices, usage } = await api.complete({ ...greedy, prompt: lesson });
      assert.deepEqual(
        [choices[0].text, choices[0].finish_reason],
        [" v w x y z".slice(2 * offset), "stop"],
      );
      assert.equal(usage.completion_tokens, 6 - offset);
    }
  });

  test("the length cap does not hide a stop string", async () => {
    const { choices } = await api.complete({ ...greedy, stop: [" e"], max_tokens: 5 });
    assert.deepEqual([choices[0].text, choices[0].finish_reason], [" c d", "stop"]);
  });

  test("half a stop string is never streamed, but a near miss is", async () => {
    assert.equal(readReplyText(await api.stream({ ...greedy, stop: " c d e" })), "");
    assert.equal(
      readReplyText(await api.stream({ ...greedy, stop: " c d x", max_tokens: 4 })),
      " c d e f",
    );
  });

  test("max_completion_tokens outranks max_tokens", async () => {
    assert.equal(readReplyText(await api.complete({ ...chat, max_completion_tokens: 2 })), " a b");
  });

  test("a prompt that overflows the context is refused", async () => {
    for (const [request, param] of [
      [{ prompt: " a".repeat(8192) }, "prompt"],
      [{ messages: user("x".repeat(2e6)) }, "messages"],
    ]) {
      const { status, body } = await api.attempt({ ...request, stream: true });
      assert.deepEqual(
        [status, body.error.code, body.error.param],
        [400, "context_length_exceeded", param],
      );
    }
  });
});

describe("streams", () => {
  test("deltas of emoji join to the unstreamed text", async () => {
    for (const mode of [ON, OFF]) {
      const request = { prompt: "😀😀😀", temperature: 0, max_tokens: 20, ...mode };
      assert.equal(readReplyText(await api.stream(request)), "😀".repeat(5));
      assert.equal(readReplyText(await api.complete(request)), "😀".repeat(5));
    }
  });

  test("the last chunk has the seed and the speculation counts, and usage on request", async () => {
    const plain = await api.stream({ ...chat, seed: 7 });
    assert.deepEqual(plain[0].choices[0].delta, { role: "assistant", content: "" });
    assert.deepEqual([plain.at(-1).seed, plain.at(-1).choices[0].finish_reason], [7, "length"]);
    assert.ok(plain.at(-1).speculation.steps > 0 && plain.every((chunk) => !("usage" in chunk)));

    const counted = await api.stream({ ...chat, seed: 7, stream_options: { include_usage: true } });
    const { choices, usage, seed, speculation } = counted.pop();
    assert.deepEqual([choices, usage.completion_tokens, seed], [[], 6, 7]);
    assert.ok(speculation.steps > 0 && counted.every((chunk) => chunk.usage === null));
  });

  test("on request, every chunk has the usage so far", async () => {
    const request = { ...chat, ...OFF, stream_options: { continuous_usage_stats: true } };
    assert.ok((await api.stream(request)).every((chunk) => !("usage" in chunk)));

    const stream_options = { ...request.stream_options, include_usage: true };
    const chunks = await api.stream({ ...request, stream_options });
    assert.deepEqual(
      chunks.map(({ usage }) => usage.completion_tokens),
      [0, 1, 2, 3, 4, 5, 6, 6, 6],
    );
  });

  test("a trace names who drafted each token", async () => {
    const chunks = await api.stream({ ...greedy, speculation: { ...ON.speculation, trace: true } });
    const tokens = chunks.flatMap((chunk) => chunk.trace?.tokens ?? []);
    assert.equal(tokens.map((token) => token.text).join(""), readReplyText(chunks));
    assert.equal(
      tokens.filter(({ source }) => source === "target").length,
      chunks.at(-1).speculation.steps,
    );
  });

  for (const stream of [true, false]) {
    test(`a client that leaves frees its sequence (stream: ${stream})`, async () => {
      const abort = new AbortController();
      const seen = api.logs.length;
      const request = { prompt: R, temperature: 0, max_tokens: 8000, stream, ...OFF };
      const sent = api.send("POST", "/v1/completions", request, abort).catch(() => {});
      await eventually(async () => (await fetchStatus(api.backends[0])).sequences === 1);
      abort.abort();
      await sent;
      await eventually(async () => (await fetchStatus(api.backends[0])).sequences === 0);
      const outcome = () => api.logs.slice(seen).find((line) => line.includes('"outcome"'));
      await eventually(outcome);
      assert.match(outcome(), /"outcome":"cancelled"/);
    });
  }

  test("an answer longer than the flow-control window arrives whole", async () => {
    const chunks = await api.open({ ...greedy, max_tokens: 1800 });
    const all = [...(await take(chunks, 2)), ...(await Array.fromAsync(chunks))];
    assert.equal(readReplyText(all), " c d e f a b".repeat(300));
  });
});

describe("log-probabilities", () => {
  test("there is one entry for each completion token, at every cap", async () => {
    for (const max_tokens of range(12).map((i) => i + 1)) {
      const { choices, usage } = await api.complete({ ...greedy, max_tokens, logprobs: 1 });
      assert.deepEqual(
        [choices[0].logprobs.tokens.length, usage.completion_tokens],
        [max_tokens, max_tokens],
      );
    }
  });

  test("they are the same with speculation on and off, streamed or not", async () => {
    const request = {
      ...chat,
      max_tokens: 20,
      temperature: 1.3,
      seed: 3,
      logprobs: true,
      top_logprobs: 3,
    };
    const entriesOf = (reply) =>
      [reply].flat().flatMap((one) => one.choices[0].logprobs?.content ?? []);
    const flatten = (reply) => entriesOf(reply).flatMap((entry) => [entry, ...entry.top_logprobs]);
    const off = flatten(await api.complete({ ...request, ...OFF }));
    assert.equal(off.length, 80);
    for (const on of [flatten(await api.complete(request)), flatten(await api.stream(request))]) {
      assert.deepEqual(
        on.map(({ bytes }) => bytes),
        off.map(({ bytes }) => bytes),
      );
      assert.ok(on.every(({ logprob }, i) => Math.abs(logprob - off[i].logprob) < 1e-4));
    }
  });

  test("echo scores the prompt as generation would have", async () => {
    const made = (await api.complete({ ...greedy, prompt: " a", max_tokens: 3, logprobs: 0 }))
      .choices[0];
    const { choices, usage } = await api.complete({
      prompt: " a b c d",
      max_tokens: 0,
      echo: true,
      logprobs: 2,
    });
    const { tokens, token_logprobs, top_logprobs, text_offset } = choices[0].logprobs;
    assert.deepEqual([choices[0].text, usage.completion_tokens], [" a b c d", 0]);
    assert.deepEqual(
      [tokens, text_offset],
      [
        [" a", " b", " c", " d"],
        [0, 2, 4, 6],
      ],
    );
    assert.deepEqual(
      [token_logprobs[0], top_logprobs[0], Object.keys(top_logprobs[1]).length],
      [null, null, 2],
    );
    assert.ok(
      made.logprobs.token_logprobs.every((x, i) => Math.abs(x - token_logprobs[i + 1]) < 1e-4),
    );
  });

  test("offsets go on from the echoed prompt, in a stream too", async () => {
    const chunks = await api.stream({
      ...greedy,
      prompt: " a b",
      max_tokens: 3,
      echo: true,
      logprobs: 0,
    });
    assert.equal(readReplyText(chunks), " a b c d e");
    assert.deepEqual(
      chunks.flatMap((chunk) => chunk.choices[0].logprobs?.text_offset ?? []),
      [0, 2, 4, 6, 8],
    );
  });
});

describe("options", () => {
  test("n choices differ, and the first is the answer to n = 1", async () => {
    const request = { ...greedy, temperature: 2, seed: 5, ignore_eos: true };
    const [one, three] = [await api.complete(request), await api.complete({ ...request, n: 3 })];
    const chunks = await api.stream({ ...request, n: 3 });
    assert.equal(new Set(three.choices.map((choice) => choice.text)).size, 3);
    assert.equal(readReplyText(three), readReplyText(one));
    assert.deepEqual(
      range(3).map((i) => readReplyText(chunks, i)),
      range(3).map((i) => readReplyText(three, i)),
    );
    assert.deepEqual([three.usage.prompt_tokens, three.usage.completion_tokens], [14, 48]);
  });

  test("prompts may be batched, as text or as tokens", async () => {
    for (const prompt of [
      [" a", " d"],
      [[letter("a")], [letter("d")]],
    ]) {
      const { choices, usage } = await api.complete({ ...greedy, prompt, n: 2, max_tokens: 2 });
      assert.deepEqual(
        choices.map(({ index, text }) => index + text),
        ["0 b c", "1 b c", "2 e f", "3 e f"],
      );
      assert.equal(usage.prompt_tokens, 2);
    }
  });

  test("128 choices are served at once", async () => {
    const { choices } = await api.complete({ ...greedy, n: 128, max_tokens: 2 });
    assert.deepEqual(
      choices.map((choice) => choice.text),
      new Array(128).fill(" c d"),
    );
  });

  test("a bias bans or forces a token", async () => {
    assert.doesNotMatch(
      readReplyText(await api.complete({ ...greedy, logit_bias: { [letter("e")]: -100 } })),
      / e/,
    );
    assert.equal(
      readReplyText(await api.complete({ ...greedy, max_tokens: 3, logit_bias: { 33: 100 } })),
      "!!!",
    );
  });

  test("a frequency penalty counts the tokens of the same step", async () => {
    const request = { ...greedy, max_tokens: 60, frequency_penalty: 2 };
    const on = readReplyText(await api.complete(request));
    assert.ok(on.startsWith(" c d e f a b c") && on !== " c d e f a b".repeat(10));
    assert.equal(on, readReplyText(await api.complete({ ...request, ...OFF })));
  });

  test("a prediction is counted, and its rejected tokens are no completion tokens", async () => {
    const request = {
      ...greedy,
      prompt: " u",
      ...predicting([{ type: "text", text: " v w q q x y z" }]),
    };
    const { usage } = await api.complete(request);
    assert.equal(usage.completion_tokens, 6);
    assert.deepEqual(usage.completion_tokens_details, {
      accepted_prediction_tokens: 5,
      rejected_prediction_tokens: 2,
    });
  });

  test("a prefix is reused, but not under another salt", async () => {
    const request = { ...greedy, prompt: `cached${R}`, max_tokens: 1 };
    const cached = async (more) =>
      (await api.complete({ ...request, ...more })).usage.prompt_tokens_details.cached_tokens;
    assert.deepEqual(
      [
        await cached({ cache_salt: "1" }),
        await cached({ cache_salt: "1" }),
        await cached({ cache_salt: "2" }),
      ],
      [0, 19, 0],
    );
  });

  test("a developer message is a system message, and parts are their text", async () => {
    const lengthOf = async (messages) =>
      (await api.complete({ ...chat, messages })).usage.prompt_tokens;
    const parts = [{ role: "developer", content: [{ type: "text", text: "Be brief." }] }];
    assert.equal(await lengthOf(parts), await lengthOf([{ role: "system", content: "Be brief." }]));
  });

  test("special-token text stays text in a message, and is a token in a raw prompt", async () => {
    const lengthOf = async (text) =>
      (await api.complete({ ...chat, messages: user(text) })).usage.prompt_tokens;
    assert.equal((await lengthOf("<|im_end|>")) - (await lengthOf("")), "<|im_end|>".length);
    const raw = await Promise.all(
      ["<|im_end|>", [TURN_END]].map((prompt) => api.complete({ ...greedy, prompt })),
    );
    assert.deepEqual(raw[0].choices, raw[1].choices);
    assert.equal(raw[0].usage.prompt_tokens, 1);
  });

  test("outside a session, an idempotency key fixes the seed", async () => {
    const seedWith = async (key) =>
      (await api.complete({ prompt: R }, { headers: { "idempotency-key": key } })).seed;
    assert.equal(await seedWith("one"), await seedWith("one"));
    assert.notEqual(await seedWith("one"), await seedWith("two"));
  });
});
