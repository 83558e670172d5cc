import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { runInProcess } from "../../bench/in-process.ts";
import { plainGeneration } from "../../bench/plain-generation.ts";
import { record } from "../../bench/replay/record.ts";
import { loadModel } from "../../gpu-backend/loader/load-model.ts";
import { scratch } from "../support/scratch.ts";
import { writePredictable } from "../support/tiny-checkpoint.ts";

process.env.OUTRIDER_CACHE = scratch();

test("answers that are recorded in a batch have hints for every token", async () => {
  const prompts = join(scratch(), "prompts.jsonl");
  writeFileSync(prompts, '{"prompt": "Hi"}\n'.repeat(8));
  const engine = { model: writePredictable(scratch()), quant: "f32", threads: 1, kvCacheMb: 8 };
  const flags = { ...engine, maxRunning: 8, prompts, temperature: 2, maxTokens: 20 };
  const rows = Object.values(await record(flags, () => {})).flat();
  assert.ok(rows.filter(({ output }) => output.length === 20).length > 1);
  for (const { hints, output } of rows) assert.equal(hints.length, output.length);
});

test("runs that share a model leave nothing in its caches", async (t) => {
  const folder = writePredictable(scratch(), { context: 1024 });
  const engine = { model: folder, quant: "f32", threads: 1, kvCacheMb: 1 };
  const model = await loadModel({ ...engine, maxRunning: 1 }, () => {});
  t.after(model.close);
  const maxTokens = model.info.contextLength - 8;
  const generation = plainGeneration({ seed: 1, temperature: 0 });
  const whole = { ...generation, input: { text: "a b" }, maxTokens, ignoreEos: true };
  for (let run = 0; run < 2; run++) {
    let tokens = 0;
    const onFrame = (frame) => {
      tokens += frame.commit?.tokens.length ?? 0;
    };
    await runInProcess(model, [whole], { maxRunning: 1, onFrame });
    assert.equal(tokens, maxTokens);
  }
});
