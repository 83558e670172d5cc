import assert from "node:assert/strict";
import { test } from "node:test";
import { isAllowed } from "../../core/grammar/grammar.ts";
import { sum } from "../../core/util/statistics.ts";
import { createSampler, distribution, fits, PLAIN } from "../support/distributions.ts";
import { openTestEngine, plainPass } from "../support/engine.ts";
import { range, seeded } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import { writeVariant } from "../support/tiny-checkpoint.ts";

const random = seeded(1);
const logits = Float32Array.from(range(23), () => random.bell());

for (const options of [
  {},
  { temperature: 0.7 },
  { topK: 5 },
  { topP: 0.8 },
  { minP: 0.2 },
  { temperature: 1.6, topK: 12, topP: 0.9, minP: 0.05 },
]) {
  test(`draws pass a chi-square test with ${JSON.stringify(options)}`, () => {
    const [sampler, draw] = [createSampler(logits), { ...PLAIN, ...options }];
    const expected = distribution(logits, draw);
    assert.ok(
      fits((position) => sampler.sample(draw, position), expected),
      "over positions",
    );
    assert.ok(
      fits((seed) => sampler.sample({ ...draw, seed }, 0), expected),
      "over seeds",
    );
    assert.ok(
      fits((choice) => sampler.sample({ ...draw, choice }, 0), expected),
      "over choices",
    );
  });
}

test("a mask comes before the filters, so draws are from what they leave of the allowed tokens", () => {
  const row = Float32Array.from(range(71), (token) => Math.sin(token));
  const mask = Uint32Array.of(0x8000_0a51, 0xffff_ffff, 0x45);
  const allowed = row.map((logit, token) => (isAllowed(mask, token) ? logit : -Infinity));
  const [sampler, draw] = [createSampler(row), { ...PLAIN, topK: 30, topP: 0.9 }];
  sampler.applyMask(mask);
  assert.deepEqual(sampler.logits, allowed);
  assert.ok(fits((position) => sampler.sample(draw, position), distribution(allowed, draw)));
  sampler.applyMask(new Uint32Array());
  assert.equal(sampler.sample(draw, 0), undefined);
});

test("the chi-square test fails a sampler that takes a draft on trust once in a hundred", () => {
  const sampler = createSampler(logits);
  const biased = (position) => (position % 100 === 0 ? 3 : sampler.sample(PLAIN, position));
  assert.ok(!fits(biased, distribution(logits, PLAIN)));
});

test("the chi-square test fails a sampler whose temperature is a tenth too high", () => {
  const sampler = createSampler(logits);
  const biased = (position) => sampler.sample({ ...PLAIN, temperature: 1.1 }, position);
  assert.ok(!fits(biased, distribution(logits, PLAIN)));
});

test("neighbouring positions are independent", () => {
  const sampler = createSampler([0, 0, 0, 0]);
  const pair = (i) => 4 * sampler.sample(PLAIN, 2 * i) + sampler.sample(PLAIN, 2 * i + 1);
  assert.ok(fits(pair, new Array(16).fill(1 / 16)));
});

test("the token is the argmax of scaled logit plus noise, among those that the filters leave", () => {
  for (const seed of range(300)) {
    const row = Float32Array.from(range(1 + random.below(200)), () => 4 * random.bell());
    const draw = {
      ...PLAIN,
      seed,
      temperature: 0.2 + 1.8 * random(),
      topK: random.pick([0, 1, 7, 500]),
      topP: random.pick([1, 0, 0.5, 0.95]),
      minP: random.pick([0, 0.1]),
    };
    const sampler = createSampler(row);
    const scores = distribution(row, draw).map((p, i) => Math.log(p) + sampler.noise(draw, 5, i));
    assert.equal(sampler.sample(draw, 5), scores.indexOf(Math.max(...scores)));
  }
});

test("a seed gives the tokens that it has always given", () => {
  const sampler = createSampler(new Float32Array(1000));
  const draw = { ...PLAIN, seed: 42, choice: 1 };
  assert.deepEqual(
    range(4).map((position) => sampler.sample(draw, position)),
    [243, 142, 101, 295],
  );
});

test("greedy takes the first of equal logits", () => {
  assert.equal(createSampler([1, 3, 2, 3, 3]).sample({ ...PLAIN, temperature: 0 }, 0), 1);
});

test("a row that is not a distribution gives no token", () => {
  for (const row of [
    [1, Number.NaN],
    [1, Infinity],
    [-Infinity, -Infinity],
  ]) {
    assert.equal(createSampler(row).sample(PLAIN, 0), undefined);
  }
});

test("top-p leaves out logits of exactly zero, on a thread where the engine has run", async () => {
  process.env.OUTRIDER_CACHE = scratch();
  await plainPass(await openTestEngine(writeVariant(scratch(), "gpt2")), [1]);
  const sampler = createSampler([3, 0, 0, -0, 0]);
  const tokens = range(100).map((position) => sampler.sample({ ...PLAIN, topP: 0.5 }, position));
  assert.deepEqual(new Set(tokens), new Set([0]));
});

test("log-probabilities sum to one, and the top tokens come best first", () => {
  const sampler = createSampler(logits);
  assert.ok(Math.abs(sum([...logits].map((x) => Math.exp(x - sampler.logSumExp()))) - 1) < 1e-5);
  assert.deepEqual(
    sampler.top(6),
    range(23)
      .sort((a, b) => logits[b] - logits[a])
      .slice(0, 6),
  );
});
