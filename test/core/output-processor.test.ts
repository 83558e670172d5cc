import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { PredictionUsage } from "../../core/scheduler/prediction-usage.ts";
import { OutputProcessor, unscored } from "../../core/text/output-processor.ts";

const PIECES = ["a", "b", "ab", " c", "<end>", "<pad>", [0xf0, 0x9f], [0x98], [0x80], [0x80, 97]];
const [A, B, AB, C, END, PAD, ...EMOJI] = PIECES.keys();
const vocabulary = {
  size: PIECES.length,
  bytesOf: (token) => Buffer.from(PIECES[token]),
  isSpecial: (token) => token === END || token === PAD,
  endsText: (token) => token === END,
};

function commit(runs, rules = {}) {
  const committer = new OutputProcessor(vocabulary, {
    maxTokens: 99,
    stop: [],
    ignoreEos: false,
    ...rules,
  });
  const results = runs.map((run) => committer.commit(run.map(unscored)));
  const all = (field) => results.flatMap((result) => result[field]);
  const whole = {
    text: all("text").join(""),
    tokens: all("tokens"),
    reason: committer.finishReason,
  };
  return { texts: all("text"), whole, details: [all("lengths"), all("logprobs")] };
}

test("the result does not depend on how tokens are grouped into runs", async () => {
  const runs = fc.array(fc.array(fc.nat(PIECES.length - 1), { maxLength: 6 }), { maxLength: 8 });
  const rules = fc.record({
    maxTokens: fc.nat(30),
    stop: fc.subarray(["aa", "bab", "b c", " ca", "😀", "\uFFFDa"]),
    ignoreEos: fc.boolean(),
  });
  const property = fc.property(runs, rules, (runs, rules) => {
    const { whole, details } = commit(runs, rules);
    for (const regrouped of [[runs.flat()], runs.flat().map((token) => [token])]) {
      assert.deepEqual(commit(regrouped, rules).whole, whole);
      assert.deepEqual(commit(regrouped, rules).details, details);
    }
    assert.ok(whole.text.isWellFormed() && !rules.stop.some((stop) => whole.text.includes(stop)));
  });
  await fc.assert(property, { seed: 1, numRuns: 2000 });
});

test("the end-of-text token ends a run at any offset", () => {
  for (const before of [[], [A], [A, B], [A, B, A]]) {
    assert.deepEqual(commit([[...before, END, B]]).whole, {
      text: before.map((token) => PIECES[token]).join(""),
      tokens: [...before, END],
      reason: "stop",
    });
  }
});

test("a stop string wins over the length cap on the same token", () => {
  const { whole } = commit([[A, C, B]], { stop: [" c"], maxTokens: 2 });
  assert.deepEqual(whole, { text: "a", tokens: [A, C], reason: "stop" });
});

test("a stop string may begin inside a token", () => {
  assert.equal(commit([[AB, C]], { stop: ["b "] }).whole.text, "a");
});

test("a request may add stop tokens, and keep its stop string and special tokens", () => {
  const { whole } = commit([[A, B, A]], { stopTokenIds: [B] });
  assert.deepEqual(whole, { text: "a", tokens: [A, B], reason: "stop" });
  assert.equal(commit([[AB, C]], { stop: ["b "], includeStop: true }).whole.text, "ab ");
  assert.equal(commit([[A, PAD, END]], { keepSpecialTokens: true }).whole.text, "a<pad>");
});

test("text that may begin a stop string is held, until it misses or the answer ends", () => {
  assert.deepEqual(commit([[A], [B], [A], [C]], { stop: ["abb"] }).texts, ["", "", "ab", "a c"]);
  assert.deepEqual(commit([[A], [B]], { stop: ["abb"], maxTokens: 2 }).texts, ["", "ab"]);
});

test("a character comes whole, and one that the cap cuts becomes U+FFFD", () => {
  const [start, middle, end] = EMOJI;
  assert.deepEqual(commit([[start], [middle], [end]]).texts, ["", "", "😀"]);
  assert.equal(commit([[A, start, middle]], { maxTokens: 3 }).whole.text, "a\uFFFD");
});

test("a prediction's accepted tokens are its longest common subsequence with the answer", async () => {
  const slowly = (a, b) => {
    let row = new Array(b.length + 1).fill(0);
    for (const token of a) {
      const next = [0];
      for (const [i, other] of b.entries())
        next.push(token === other ? row[i] + 1 : Math.max(row[i + 1], next[i]));
      row = next;
    }
    return row.at(-1);
  };
  const texts = fc.constantFrom(0, 1, 3, 40, 200).chain((largest) => {
    const tokens = fc.array(fc.nat(largest), { maxLength: 150, size: "max" });
    return fc.tuple(tokens, tokens, fc.nat(150));
  });
  const property = fc.property(texts, ([prediction, output, limit]) => {
    const usage = new PredictionUsage(prediction);
    assert.equal(usage.read(output, limit), slowly(prediction, output.slice(0, limit)));
    assert.equal(usage.read(output), slowly(prediction, output));
  });
  await fc.assert(property, { seed: 1, numRuns: 1000 });
});
