import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { Committer, unscored } from "../../core/backend/commit.ts";
import { acceptedPredictionTokens } from "../../core/backend/prediction-usage.ts";

const PIECES = ["a", "b", "ab", " c", "<end>", "<pad>", [0xf0, 0x9f], [0x98], [0x80], [0x80, 97]];
const [A, B, AB, C, END, PAD, ...EMOJI] = PIECES.keys();
const vocabulary = {
  size: PIECES.length,
  bytesOf: (token) => Buffer.from(PIECES[token]),
  isSpecial: (token) => token === END || token === PAD,
  endsText: (token) => token === END,
};

function commit(runs, rules = {}) {
  const committer = new Committer(vocabulary, {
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
  const slowly = ([a, ...as], [b, ...bs]) => {
    if (a === undefined || b === undefined) return 0;
    return a === b ? 1 + slowly(as, bs) : Math.max(slowly([a, ...as], bs), slowly(as, [b, ...bs]));
  };
  const tokens = fc.array(fc.nat(3), { maxLength: 8 });
  const property = fc.property(
    tokens,
    tokens,
    (a, b) => acceptedPredictionTokens(a, b) === slowly(a, b),
  );
  await fc.assert(property, { seed: 1, numRuns: 500 });
});
