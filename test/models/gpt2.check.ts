import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { findCheckpoint } from "../../gpu-backend/model-files/checkpoint.ts";
import { readTokenizer } from "../../gpu-backend/tokenizer/tokenizer-files.ts";
import reference from "../fixtures/gpt2.json" with { type: "json" };
import { checkDraftersAgree } from "../support/drafters.ts";
import { chain, checkTrees, largestGap, openTestEngine, plainPass } from "../support/engine.ts";
import { range, seeded } from "../support/random.ts";

const MODEL = "openai-community/gpt2";

test("the tokenizer matches transformers", async () => {
  const tokenizer = readTokenizer((await findCheckpoint(MODEL, () => {})).folder);
  for (const { prompt, tokens } of reference.cases) {
    assert.deepEqual(tokenizer.encodePrompt({ text: prompt }), tokens);
  }
});

for (const name of ["native", "onnx"]) {
  describe(`on ${name}`, async () => {
    const engine = await openTestEngine(MODEL, { engine: name });
    after(() => engine.close());

    test("f32 logits are within 1e-3 of transformers", async (t) => {
      let gap = 0;
      for (const { tokens, logits } of reference.cases) {
        const last = (await plainPass(engine, tokens)).at(-1);
        gap = Math.max(
          gap,
          largestGap(
            last.filter((_, i) => i % reference.stride === 0),
            logits,
          ),
        );
      }
      t.diagnostic(`the largest gap is ${gap.toExponential(1)}`);
      assert.ok(gap < 1e-3);
    });

    test("greedy tokens match transformers on 20 prompts", async () => {
      const outputs = reference.cases.map(() => []);
      let inputs = reference.cases.map(({ tokens }) => tokens);
      while (outputs[0].length < 16) {
        const rows = await engine.forward(
          inputs.map((tokens, i) => chain(i, tokens, tokens.length - 1)),
        );
        inputs = rows.map((logits, i) => {
          engine.keep(i, range(inputs[i].length));
          outputs[i].push(logits.indexOf(logits.reduce((a, b) => Math.max(a, b))));
          return outputs[i].slice(-1);
        });
      }
      for (const cache of outputs.keys()) engine.release(cache);
      assert.deepEqual(
        outputs,
        reference.cases.map(({ greedy }) => greedy),
      );
    });

    test("every node of a batch of trees matches a plain pass along its path", async () => {
      await checkTrees(engine, seeded(5), { rounds: 2, nodes: 8, tolerance: 1e-3 });
    });
  });
}

test("50 requests give one text with no drafter, the real one, and one that proposes rubbish", async () => {
  const { real, rubbish } = await checkDraftersAgree(MODEL, 50, 16);
  assert.ok(real.accepted > 50 && rubbish.drafted > 1000, JSON.stringify({ real, rubbish }));
});
