import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { encodeTail } from "../../core/text/encode-tail.ts";
import { limitTokenizer } from "../../gpu-backend/tokenizer/limit-tokenizer.ts";
import { range, seeded } from "../support/random.ts";
import { openTinyTokenizer, tokenizerConfig } from "../support/tiny-tokenizer.ts";

/** A context of 10 tokens, of 4 characters at most. `seen` lists what has reached the tokenizer. */
function open() {
  const seen = [];
  const encodePrompt = async ({ text }) => {
    seen.push(text);
    await setImmediate();
    if (text === "bad") throw new Error("bad");
    return [text.length];
  };
  const limited = limitTokenizer({ encodePrompt }, 10, 4);
  const encode = (text, options) => limited.encodePrompt({ text }, options);
  return { seen, encode, count: (text) => encode(text, { isCountOnly: true }) };
}

test("an oversized prompt is refused unread, unless it is truncated to fit or only counted", async () => {
  const { seen, encode, count } = open();
  const text = "a".repeat(41);
  for (const truncatePromptTokens of [undefined, 11, Number.MAX_SAFE_INTEGER])
    await assert.rejects(encode(text, { truncatePromptTokens }), {
      code: "context_length_exceeded",
    });
  assert.deepEqual(seen, []);
  assert.deepEqual(
    [await encode(text, { truncatePromptTokens: 10 }), await count(text)],
    [[41], [41]],
  );
});

test("an answer's prompt waits for one count at most", async () => {
  const { seen, encode, count } = open();
  const counts = Promise.allSettled(["a", "bad", "c"].map(count));
  await setImmediate();
  await Promise.all([encode("answer"), counts]);
  assert.deepEqual(seen, ["a", "answer", "bad", "c"]);
});

test("counts are refused while too many, or too much text, are waiting", async () => {
  const { encode, count } = open();
  for (const texts of [Array(256).fill("a"), Array(2).fill("a".repeat(2 ** 22))]) {
    const admitted = Promise.all(texts.map(count));
    await assert.rejects(count("a"), { code: "overloaded" });
    assert.deepEqual(await encode("a"), [1]);
    await admitted;
    await setImmediate();
  }
});

test("a truncated prompt has the last tokens of the whole", () => {
  const { tokenizer } = openTinyTokenizer({ chatTemplate: tokenizerConfig.chat_template });
  const random = seeded(1);
  const write = (words) =>
    range(words)
      .map(() => random.pick([" a", "b", "\n", "😀", "<|im_end|>"]))
      .join("");
  const messages = range(40).map(() => ({ role: "user", content: write(100) }));
  for (const input of [{ text: write(8000) }, { messages }]) {
    const whole = tokenizer.encodePrompt(input);
    for (const most of [1, 2, 3, 700, whole.length + 1])
      assert.deepEqual(
        tokenizer.encodePrompt(input, { truncatePromptTokens: most }),
        whole.slice(-most),
      );
  }
});

test("truncation tokenizes about as much as it keeps, however long the tokens are", () => {
  let read = 0;
  const tokens = encodeTail(["a".repeat(2 ** 22)], 100, ([text]) => {
    read += text.length;
    return range(Math.ceil(text.length / 20));
  });
  assert.ok(tokens.length > 1100 && read < 50_000, `${tokens.length} tokens from ${read}`);
});
