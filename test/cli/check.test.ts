import assert from "node:assert/strict";
import { test } from "node:test";
import { describeCheck } from "../../bench/check/describe.ts";
import { measureAnswers } from "../../bench/check/measure.ts";
import { profile } from "../../core/scheduler/profile.ts";
import { systemClock } from "../../core/util/clock.ts";
import { loadModel } from "../../gpu-backend/loader/load-model.ts";
import { OUTRIDER, run } from "../support/command.ts";
import { tinyModel } from "../support/stack.ts";

test("check --json prints one object, and times no answer that loops", async () => {
  const { code, stdout, stderr } = await run([
    ...OUTRIDER,
    "check",
    tinyModel,
    "--threads=1",
    "--quant=f32",
    "--json",
  ]);
  assert.equal(code, 0, stderr);
  const report = JSON.parse(stdout);
  assert.deepEqual(
    [report.model, report.drafts.shape, report.prefix_reuse],
    ["tiny", "tree", "any"],
  );
  assert.deepEqual([report.exactness.answers, report.exactness.identical], [8, 8]);
  assert.ok(report.exactness.drafted_tokens > 0);
  assert.deepEqual(
    report.step_cost.map(({ rows, ms }) => ms > 0 && rows),
    [1, 2, 4, 8, 16, 32],
  );
  assert.equal(
    report.speeds.find(({ workload }) => workload === "edit"),
    undefined,
  );
});

test("check notices an engine whose drafts change the text", async (t) => {
  const flags = { model: tinyModel, quant: "f32", threads: 1, maxRunning: 4, kvCacheMb: 8 };
  const model = await loadModel(flags, () => {});
  t.after(model.close);
  const cost = await profile(model, systemClock);
  const { step } = model.verifier;
  model.verifier.step = async (batch) => {
    const results = await step(batch);
    if (results[0].path.length > 0) results[0].sampled.at(-1).token = 33;
    return results;
  };
  const { exactness } = await measureAnswers(model, { cost, maxTokens: 24 }, () => {});
  assert.ok(exactness.identical < exactness.answers);
});

test("the report names a model's limits, its trial, and what its speedup rests on", () => {
  const text = describeCheck({
    model: "m",
    engine: "llama",
    drafts: { shape: "chain", maxTokens: 4, mtpTokens: 3 },
    prefixReuse: "checkpoint",
    notices: [],
    trial: { tokens: 300, checks: [{ name: "drafts", gap: 0.9, passed: false }] },
    exactness: { answers: 8, identical: 7, draftedTokens: 50 },
    stepCost: [
      { rows: 1, ms: 10 },
      { rows: 8, ms: 15 },
    ],
    answerTokens: 64,
    speeds: [
      { workload: "chat", answers: 2, plainTokensPerS: 10, tokensPerS: 12, expectedSpeedup: 1.2 },
    ],
  });
  for (const expected of [
    /chains of up to 4 tokens, with up to 3 from its MTP head/,
    /7 of 8 answers.*near tie/,
    /drafts: failed/,
    /\| 8 +\| 15 +\| 1\.50/,
    /\| 1\.20 +\|[\s\S]*up to 64\stokens/,
  ])
    assert.match(text, expected);
});
