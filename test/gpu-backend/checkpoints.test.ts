/** Every family of checkpoint, on both engines that read them. */
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { QUANTS } from "../../gpu-backend/model-files/quantize.ts";
import reference from "../fixtures/tiny.json" with { type: "json" };
import { withoutCompiler } from "../support/compiler.ts";
import {
  assertClose,
  chain,
  checkTrees,
  largestGap,
  openTestEngine,
  sampledLogits,
} from "../support/engine.ts";
import { seeded } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";
import { VARIANTS, writeVariant } from "../support/tiny-checkpoint.ts";

process.env.OUTRIDER_CACHE = scratch();

const cases = ["native", "onnx"].flatMap((engine) =>
  Object.keys(VARIANTS).map((name) => [engine, name]),
);

for (const [engine, name] of cases) {
  describe(`${name} on ${engine}`, { skip: engine === "native" && withoutCompiler }, () => {
    const folder = writeVariant(scratch(), name);
    const expected = reference.logits[name].flat();

    test("f32 logits match transformers", async () => {
      assertClose(await sampledLogits(await openTestEngine(folder, { engine })), expected, 1e-3);
    });

    test("every node of a batch of trees matches a plain pass along its path", async () => {
      await checkTrees(await openTestEngine(folder, { engine }), seeded(3), {
        rounds: 4,
        nodes: 12,
        tolerance: 1e-4,
      });
    });

    test("q8 is near f32, and q4 less so", async () => {
      const gapOf = async (quant) =>
        largestGap(await sampledLogits(await openTestEngine(folder, { engine, quant })), expected);
      const [q8, q4] = [await gapOf("q8"), await gapOf("q4")];
      assert.ok(q8 > 1e-4 && q8 < 0.3 && q4 > q8 && q4 < 3, `q8 is ${q8} away, and q4 ${q4}`);
    });

    test("a pass that wants no logits runs at every precision", async () => {
      for (const quant of QUANTS) {
        const opened = await openTestEngine(folder, { engine, quant });
        assert.equal((await opened.forward([chain(0, [5, 6, 7], 3)]))[0].length, 0);
      }
    });
  });
}
