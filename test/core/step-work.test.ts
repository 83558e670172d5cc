/** The work of one step must not grow with the answer. These count it, and time nothing. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { serialize } from "node:v8";
import { SimulatedVerifier, simulatedModel } from "../../bench/sim/simulated-model.ts";
import { SimulatedPool } from "../../bench/sim/simulated-pool.ts";
import { GREEDY } from "../../core/protocol/generation.ts";
import { range } from "../support/random.ts";

const POOL = { backends: 1, random: () => 0, stepMs: () => 1, delaysMs: () => [0] };

test("with penalties, what a step sends to the engine does not grow with the answer", async () => {
  const bytes = [];
  class Measuring extends SimulatedVerifier {
    step(batch) {
      bytes.push(serialize(batch).length);
      return super.step(batch);
    }
  }
  const pool = new SimulatedPool({ ...POOL, createVerifier: (options) => new Measuring(options) });
  const sampling = { ...GREEDY, frequencyPenalty: 1 };
  const request = { input: { tokens: [1] }, sampling, maxTokens: 1500 };
  await pool.clock.run(Array.fromAsync(pool.answer(request)));
  assert.equal(bytes.length, 1500);
  assert.ok(bytes.at(-1) <= bytes[100] + 16, `${bytes[100]} bytes grew to ${bytes.at(-1)}`);
});

test("a prediction is matched as the answer grows, and not all at its last step", async () => {
  let reads = 0;
  const prediction = new Proxy(
    range(1000).map((i) => i % 24),
    {
      get(tokens, key) {
        reads++;
        return tokens[key];
      },
    },
  );
  class Counting extends SimulatedVerifier {
    step(batch) {
      reads = 0;
      return super.step(batch);
    }
  }
  const tokenizer = { ...simulatedModel(POOL).tokenizer, encodeTexts: async () => [prediction] };
  const createVerifier = (options) => new Counting(options);
  const pool = new SimulatedPool({ ...POOL, createVerifier, backend: { tokenizer } });
  const request = { input: { tokens: [1] }, prediction: "text", maxTokens: 300 };
  const { finish } = (await pool.clock.run(Array.fromAsync(pool.answer(request)))).at(-1);
  assert.ok(finish.acceptedPredictionTokens > 200, JSON.stringify(finish));
  assert.ok(reads < 10, `the last step read the prediction ${reads} times`);
});
