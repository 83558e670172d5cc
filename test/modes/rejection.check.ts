import assert from "node:assert/strict";
import { test } from "node:test";
import { DrawRates, SampledDrafting } from "../../core/modes/rejection/sampled-drafting.ts";
import { firstNodes } from "../../core/protocol/draft.ts";
import { GREEDY } from "../../core/protocol/generation.ts";
import { softmax, sum } from "../../core/util/statistics.ts";
import { rankDraftTokens } from "../../wasm/draft-model/draft-top-k.ts";
import { rejectionRule, rejectionSample } from "../../wasm/rejection/rejection-rule.ts";
import { verifyTree } from "../../wasm/verify-tree.ts";
import { createSampler, distribution, fits, PLAIN } from "../support/distributions.ts";
import { range, seeded } from "../support/random.ts";

const [P, Q] = [
  [0.1, 0.5, 0.4],
  [0.6, 0.3, 0.1],
];
const proposalOf = (shares) => shares.map((share, token) => [token, Math.log(share)]);
const random = seeded(1);

function drawFrom(weights) {
  let left = random() * sum(weights);
  return weights.findIndex((weight) => {
    left -= weight;
    return left < 0;
  });
}

function drawsFrom(weights, count) {
  const draws = [];
  while (draws.length < count)
    draws.push(drawFrom(weights.map((one, token) => (draws.includes(token) ? 0 : one))));
  return draws;
}

const target = createSampler(P.map(Math.log));
const resample = (position, draws, shares = Q) =>
  rejectionSample(target, PLAIN, position, draws, proposalOf(shares));

test("a chain keeps the target's distribution, and half its tokens are accepted", () => {
  const isAccepted = [];
  const draw = (position) => {
    const [drafted] = drawsFrom(Q, 1);
    const token = resample(position, [drafted]);
    isAccepted.push(Number(token === drafted));
    return token;
  };
  assert.ok(fits(draw, P));
  assert.ok(Math.abs(sum(isAccepted) / isAccepted.length - 0.5) < 0.01);
});

test("siblings keep the distribution, under every filter, from a sparse proposal", () => {
  const logits = range(300).map(() => 2 * random.bell());
  const guessed = softmax(logits.slice(0, 280).map((logit) => logit + random.bell()));
  const sparse = guessed.map((share) => (share > 0.01 ? share : 0));
  const proposal = proposalOf(sparse).filter(([token]) => sparse[token] > 0);
  const sampler = createSampler(logits);
  for (const options of [
    { topK: 40 },
    { temperature: 0.6, topP: 0.8 },
    { temperature: 1.5, minP: 0.2 },
  ]) {
    const draw = { ...PLAIN, ...options };
    const next = (position) =>
      rejectionSample(sampler, draw, position, drawsFrom(sparse, 3), proposal);
    assert.ok(fits(next, distribution(logits, draw)), JSON.stringify(options));
  }
});

test("a proposal that is the target's own is always accepted, and a disjoint one never", () => {
  for (const position of range(500)) {
    const draws = drawsFrom(P, 1);
    assert.equal(resample(position, draws, P), draws[0]);
  }
  const blind = createSampler([0, 0, Number.NEGATIVE_INFINITY]);
  assert.ok(
    fits((position) => rejectionSample(blind, PLAIN, position, [2], [[2, 0]]), [0.5, 0.5, 0]),
  );
});

const residual = (p, q) => p.map((share, token) => Math.max(0, share - q[token]));
const sigmoid = (shares) => shares.map((share) => 1 / (1 + Math.exp(-Math.log(share) / 2000)));
const textbook = ({ p = P, q = Q, lenience = 1, replacement = residual(P, Q) }) => {
  const drafted = drawFrom(Q);
  return random() * lenience * q[drafted] < p[drafted] ? drafted : drawFrom(replacement);
};

test("the test passes the textbook's rule", () => assert.ok(fits(() => textbook({}), P)));

for (const [name, draw] of Object.entries({
  lenience: () => textbook({ lenience: 0.8 }),
  "a replacement from the target, and not the residual": () => textbook({ replacement: P }),
  "sigmoids in place of probabilities": () => textbook({ p: sigmoid(P), q: sigmoid(Q) }),
  "a greedy draft with its softmax as the proposal": (position) => resample(position, [0]),
  "a proposal truncated after the draw": (position) =>
    resample(position, drawsFrom(Q, 1), [0.6, 0.3, 1e-9]),
  "duplicate draws collapsed into one trial"() {
    let left = P;
    for (const drafted of new Set([drawFrom(Q), drawFrom(Q)])) {
      if (random() * Q[drafted] < left[drafted]) return drafted;
      left = residual(left, Q).map((share, _, all) => share / sum(all));
    }
    return drawFrom(left);
  },
  "pruning by the drawn token's confidence": (position) =>
    resample(
      position,
      drawsFrom(Q, 1).filter((token) => Q[token] > 0.5),
    ),
})) {
  test(`the test catches ${name}`, () => assert.ok(!fits(draw, P)));
}

/** Two tokens from two Markov chains, by the real drafter and the real verifier. */
async function answersBy(isSampled, prune) {
  const drawRows = () => range(4).map(() => Float32Array.from(range(4), () => random.bell()));
  const [truth, guess] = [drawRows(), drawRows()];
  const [sampler, drafter] = [createSampler(truth[0]), createSampler(guess[0])];
  const answers = [];
  for (const seed of range(40_000)) {
    const sampling = { ...GREEDY, seed, temperature: 1 };
    const read = async (cells, wanted) =>
      cells.slice(-wanted).map(({ token, at }) => {
        drafter.logits.set(guess[token]);
        return rankDraftTokens(drafter, { ...sampling, isSampled }, at);
      });
    const guessing = { read, forget() {} };
    const drafting = new SampledDrafting(
      { window: 64, passMs: () => 1 },
      guessing,
      { text: [0], at: 0 },
      new DrawRates(),
    );
    const output = [];
    while (output.length < 2) {
      const { draft } = await drafting.draft({ nodes: 5, price: 0, passes: 2, roundMs: 100 });
      const tree = firstNodes(draft, prune(draft));
      const last = output.at(-1) ?? 0;
      const draw = { sampling, position: output.length, penalised: [] };
      const part = {
        tokens: [last],
        tree,
        draw,
        following: [],
        hints: 0,
      };
      const tokens = verifyTree(
        sampler,
        part,
        (row) => truth[tree.tokens[row - 1] ?? last],
        isSampled ? rejectionRule(draft) : undefined,
      ).sampled.map(({ token }) => token);
      output.push(...tokens);
      drafting.commit(tokens);
    }
    answers.push(4 * output[0] + output[1]);
  }
  const expected = softmax([...truth[0]]).flatMap((first, token) =>
    softmax([...truth[token]]).map((second) => first * second),
  );
  return fits((i) => answers[i], expected);
}

test("rejection sampling keeps an answer's distribution, with trees cut to any size", async () => {
  assert.ok(await answersBy(true, () => random.below(6)));
});

test("the match rule keeps it too, even if the cut depends on the tokens", async () => {
  assert.ok(await answersBy(false, ({ tokens }) => tokens[0] + 1));
});
