/** Drafts from a model's own MTP head, on the `llama` engine. */
import assert from "node:assert/strict";
import { test } from "node:test";
import recorded from "../fixtures/mtp-drafts.json" with { type: "json" };
import { append, assertClose, chain, splitLogits } from "../support/engine.ts";
import { openGguf } from "../support/gguf/engines.ts";
import { range } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import { writeGguf } from "../support/tiny-gguf.ts";

const { prompt } = recorded;
const gguf = (kind, options) => writeGguf(scratch(), kind, options);
const argmax = (row) => row.indexOf(Math.max(...row));

/** A tree's likeliest path: each node on it is its parent's first child. */
function likeliestPath({ tokens, parents, probs }) {
  const nodes = [];
  for (let node = 0; node >= 0; node = parents.indexOf(node)) nodes.push(node);
  return { tokens: nodes.map((node) => tokens[node]), probs: nodes.map((node) => probs[node]) };
}

for (const [kind, { output, drafts }] of Object.entries(recorded.models)) {
  test(`the head of ${kind} drafts as llama-server does, in a batch and from a fork`, async (t) => {
    const { engine } = await openGguf(t, gguf(kind));
    await append(engine, 9, prompt.slice(0, 70));
    engine.fork(9, 0, 70);
    await append(engine, 9, range(5));
    await append(engine, 0, prompt.slice(70));

    const text = [output[0]];
    for (const expected of drafts) {
      const inputs = [9, 0].map((cache) => ({ cache, token: text.at(-1), depth: 4, minProb: 0 }));
      const draft = likeliestPath(engine.draft(inputs)[1]);
      assert.deepEqual(draft.tokens, expected.tokens);
      // The log has three decimals.
      assertClose(draft.probs, expected.probs, 1e-3);

      const [, logits] = await engine.forward([
        chain(9, [7]),
        chain(0, [text.at(-1), ...draft.tokens]),
      ]);
      const sampled = splitLogits(engine, logits).map(argmax);
      const length = 1 + sampled.findIndex((token, row) => token !== draft.tokens[row]);
      engine.keep(9, [0]);
      engine.keep(0, range(length));
      text.push(...sampled.slice(0, length));
    }
    // The last token may have needed no draft.
    assert.deepEqual(text.slice(0, output.length - 1), output.slice(0, -1));
  });
}

test("a head stops at an unlikely token, and branches only where trees are verified", async (t) => {
  for (const [kind, width] of [
    ["qwen35-mtp", 1],
    ["glm-dsa-mtp", 3],
  ]) {
    const { engine } = await openGguf(t, gguf(kind));
    await append(engine, 0, prompt);
    const draft = (depth, minProb, cache = 0) =>
      engine.draft([{ cache, token: 113, depth, minProb }])[0];
    assert.equal(draft(2, 0).tokens.length, 2 * width);
    assert.deepEqual(draft(4, 0.95).tokens, [75, 91]);
    assert.deepEqual(draft(4, 0, 5).tokens, []);
  }
});

test("a file without its head's weights, or with the head off, runs without it", async (t) => {
  const stripped = gguf("qwen35-mtp", { omit: /^blk\.2\./ });
  for (const [path, flags] of [[stripped], [gguf("qwen35-mtp"), { draftHead: "off" }]]) {
    const { engine } = await openGguf(t, path, flags);
    assert.deepEqual([engine.limits.cacheLimits.headDepth, engine.draft], [undefined, undefined]);
  }
  await assert.rejects(
    openGguf(t, gguf("qwen35-mtp", { omit: /^blk\.[01]\./ })),
    /is only a draft head/,
  );
});
