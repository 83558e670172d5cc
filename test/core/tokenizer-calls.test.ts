import assert from "node:assert/strict";
import { test } from "node:test";
import { answerTokenizerCall } from "../../core/serving/tokenizer-calls.ts";

test("a prompt is counted up to a million tokens, and refused by name beyond", async () => {
  const encode = (length) =>
    answerTokenizerCall(
      { type: "encode", tag: 1, request: { input: { text: "a" } } },
      { tokenizer: { encodePrompt: async () => new Array(length).fill(0) } },
    );
  assert.equal((await encode(2 ** 20)).documents[0].length, 2 ** 20);
  await assert.rejects(encode(2 ** 20 + 1), { code: "request_too_large", message: /1048576/ });
});
