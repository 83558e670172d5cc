import assert from "node:assert/strict";
import { test } from "node:test";
import * as fc from "fast-check";
import { GREEDY } from "../../core/protocol/generation.ts";
import { TokenCounter } from "../../core/scheduler/token-counts.ts";
import { createPenalties } from "../../wasm/penalties.ts";
import { range } from "../support/random.ts";

const VOCAB = 40;

test("penalties equal those of a recount, bit for bit, wherever a step begins", async () => {
  const tokens = fc.array(fc.nat(VOCAB - 1), { maxLength: 60, size: "max" });
  const penalty = fc.double({ min: 0.01, max: 2, noNaN: true });
  const cases = [tokens, tokens, tokens, penalty, penalty];
  const property = fc.property(...cases, (before, penalised, sampled, presence, frequency) => {
    const counter = new TokenCounter();
    counter.add(before);
    const sampling = { ...GREEDY, presencePenalty: presence, frequencyPenalty: frequency };
    const penalties = createPenalties({
      sampling,
      position: 0,
      counted: counter.counted,
      penalised,
    });
    for (const token of sampled) penalties.add(token);
    const logits = Float32Array.from(range(VOCAB), Math.sin);
    const expected = logits.map((logit, token) => {
      const count = [...before, ...penalised, ...sampled].filter((one) => one === token).length;
      return count > 0 ? logit - (presence + frequency * count) : logit;
    });
    penalties.apply(logits);
    assert.deepEqual(logits, expected);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test("the repetition penalty scales the prompt's tokens and the answer's once, before the others", () => {
  const counter = new TokenCounter([0, 1, 1, 2]);
  counter.add([2, 3, 3]);
  const apply = (options) => {
    const sampling = { ...GREEDY, ...options };
    const penalties = createPenalties({
      sampling,
      position: 0,
      counted: counter.counted,
      penalised: [],
    });
    penalties.add(4);
    const logits = Float32Array.of(8, -8, 8, -8, 8, 8);
    penalties.apply(logits);
    return [...logits];
  };
  assert.deepEqual(apply({ repetitionPenalty: 2 }), [4, -16, 4, -16, 4, 8]);
  assert.deepEqual(apply({ repetitionPenalty: 2, frequencyPenalty: 1 }), [4, -16, 3, -18, 3, 8]);
  assert.deepEqual(apply({ presencePenalty: 1 }), [8, -8, 7, -9, 7, 8]);
  assert.ok(apply({ repetitionPenalty: 1e-300 }).every(Number.isFinite));
});
