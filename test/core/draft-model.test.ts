import assert from "node:assert/strict";
import { test } from "node:test";
import { AcceptancePredictor } from "../../core/modes/draft-model/acceptance-predictor.ts";
import { predictAcceptedPath } from "../../core/modes/draft-model/draft-ahead.ts";
import { ModelDrafting } from "../../core/modes/draft-model/model-drafting.ts";
import { makeChain } from "../../core/protocol/draft.ts";
import { range, seeded } from "../support/random.ts";

const PLAN = { nodes: 8, minChance: 0.02, price: 0.05, passes: 8, roundMs: 20, limitMs: 1000 };
const rankDraftTokens = (tokens, first) => ({
  tokens,
  shares: [first, (1 - first) / 2],
  entropy: 3 * (1 - first),
  spread: 1,
});

/** A model that counts up, or else by a hundred. `reads` has the tokens of each of its passes. */
function counting(sureOf = () => 0.95) {
  const reads = [];
  const read = async (cells, wanted) => {
    reads.push(cells.map(({ token }) => token));
    return cells
      .slice(cells.length - wanted)
      .map(({ token }) => rankDraftTokens([token + 1, token + 100], sureOf(token)));
  };
  const model = { window: 256, passMs: (cells) => 1 + 0.1 * cells };
  return {
    reads,
    drafting: new ModelDrafting(model, { read, forget() {} }, { text: [0], at: 0 }),
  };
}

test("SpecServe and WISP: drafting stops at a doubtful token, when time is dear, and at its limit", async () => {
  const passes = async (sureOf, plan) => {
    const { reads, drafting } = counting(sureOf);
    await drafting.draft({ ...PLAN, ...plan });
    return reads.length;
  };
  const sure = await passes();
  assert.ok(sure >= 5);
  assert.ok((await passes((token) => (token < 1 ? 0.95 : 0.01))) <= 3);
  assert.ok((await passes(undefined, { roundMs: 2 })) <= 2);
  assert.equal(await passes(undefined, { limitMs: 2.5 }), 2);
});

test("WISP: the predictor learns which of a model's guesses to believe", () => {
  const [random, acceptance] = [seeded(1), new AcceptancePredictor()];
  const odds = (entropy) =>
    acceptance.weigh({ ...rankDraftTokens([1, 2], 0.8), entropy }, new Map());
  for (const _ of range(3000)) {
    const isCalm = random() < 0.5;
    acceptance.learn(odds(isCalm ? 0.3 : 3), random() < (isCalm ? 0.9 : 0.1) ? 1 : 3);
  }
  assert.ok(
    Math.abs(odds(0.3).chances[0] - 0.9) < 0.08 && Math.abs(odds(3).chances[0] - 0.1) < 0.08,
  );
});

test("SpecRouter: the model screens an n-gram draft in one pass", async () => {
  const screened = async (tokens) => {
    const ngram = { at: 0, ...makeChain(tokens), chances: tokens.map((_, i) => 0.7 ** (i + 1)) };
    const { draft } = await counting().drafting.draft({ ...PLAN, passes: 1, ngram });
    return draft.chances[draft.tokens.indexOf(tokens[1])] ?? 0;
  };
  assert.ok((await screened([1, 2])) > 0.8);
  assert.ok((await screened([7, 50])) < 0.1);
});

test("SpecBranch: the outcome is predicted as none, partial or full, with the node to branch at", () => {
  const predict = (chances) =>
    Object.values(predictAcceptedPath({ draft: { ...makeChain([1, 2, 3]), chances } })).slice(0, 2);
  assert.deepEqual(predict([0.2, 0.1, 0.05]), ["none", -1]);
  assert.deepEqual(predict([0.95, 0.9, 0.1]), ["partial", 1]);
  assert.deepEqual(predict([0.95, 0.9, 0.8]), ["full", 2]);
});

test("SpecEdge: what was read during a step is not read again after it", async () => {
  const passesAfter = async (passesAhead) => {
    const { reads, drafting } = counting();
    const plan = { ...PLAN, nodes: 3 };
    assert.deepEqual((await drafting.draft(plan)).draft.tokens, [1, 2, 3]);
    for (const _ of range(passesAhead)) await drafting.draftAhead();
    drafting.commit([1, 2, 3, 4]);
    reads.length = 0;
    assert.deepEqual((await drafting.draft(plan)).draft.tokens, [5, 6, 7]);
    return reads.length;
  };
  assert.deepEqual([await passesAfter(0), await passesAfter(4)], [4, 0]);
});

test("a forecast's draft starts where the forecast ends, and a stale forecast gets none", async () => {
  const { drafting } = counting();
  const { draft } = await drafting.draftAfter({ at: 0, tokens: [1, 50] }, PLAN);
  assert.deepEqual([draft.at, draft.tokens[0]], [2, 51]);
  drafting.commit([1]);
  assert.equal(await drafting.draftAfter({ at: 0, tokens: [1, 50] }, PLAN), undefined);
});
