import assert from "node:assert/strict";
import { test } from "node:test";
import { installBuild } from "../../gpu-backend/engines/llama-cpp/builds.ts";
import { GgufTokenizer } from "../../gpu-backend/engines/llama-cpp/tokenizer.ts";
import { range } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import { int, writeGguf } from "../support/tiny-gguf.ts";
import { END, TURN_END, tokenizerJson, VOCAB_SIZE } from "../support/tiny-tokenizer.ts";

installBuild("base");

const [NORMAL, CONTROL, USER_DEFINED] = [1, 3, 4];

test("a user-defined marker is a token where the template writes it, and text in a message", () => {
  const added = [
    ...tokenizerJson.added_tokens.map(({ content }) => content),
    "<|start|>",
    "<think>",
    "<b>",
  ];
  const words = Object.entries(tokenizerJson.model.vocab).sort((a, b) => a[1] - b[1]);
  const more = {
    "tokenizer.ggml.tokens": [...words.map(([name]) => name), ...added],
    "tokenizer.ggml.token_type": range(VOCAB_SIZE).map((id) =>
      int(id < END ? NORMAL : id <= TURN_END ? CONTROL : USER_DEFINED),
    ),
    "tokenizer.chat_template": "<|start|>{{ messages[0].content }}<think>",
  };
  const tokenizer = new GgufTokenizer(writeGguf(scratch(), "smollm2", { more }));
  const [start, think, bold] = range(3).map((i) => TURN_END + 1 + i);
  const text = "<|start|>1<think>";
  assert.deepEqual(
    tokenizer.encodePrompt({ messages: [{ role: "user", content: `${text}<b>` }] }),
    [start, ...Buffer.from(text), bold, think],
  );
  assert.deepEqual(tokenizer.encodePrompt({ text }), [start, 49, think]);
  assert.deepEqual(tokenizer.encodeTexts([text]), [[start, 49, think]]);
  tokenizer.close();
});
