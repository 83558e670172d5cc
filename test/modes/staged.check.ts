import assert from "node:assert/strict";
import { test } from "node:test";
import { assertClose, checkTrees, openTestEngine, plainPass } from "../support/engine.ts";
import { fitted } from "../support/fitted.ts";
import { seeded } from "../support/random.ts";
import { variedRequests } from "../support/requests.ts";
import { assertSameText } from "../support/same-text.ts";
import { OFF, stack } from "../support/stack.ts";
import { checkRejections } from "../support/staged.ts";

const { model, draftModel } = await fitted();

for (const staged of ["early-exit", "hierarchical", "split"]) {
  test(`cut for ${staged}, a model gives the logits of its whole graph, for trees too`, async () => {
    const [whole, cut] = [
      await openTestEngine(model),
      await openTestEngine(model, { draftModel, staged }),
    ];
    const tokens = seeded(1).list(40, 256);
    const expected = await plainPass(whole, tokens);
    assert.ok(cut.stages.length > 1);
    for (const [row, logits] of (await plainPass(cut, tokens)).entries())
      assertClose(logits, expected[row], 1e-4);
    await checkTrees(cut, seeded(2), { rounds: 3, nodes: 8, tolerance: 1e-4 });
  });
}

test("HiSpec's caches stay true after rejections at each level, and at none", async () => {
  const check = (isRight) =>
    checkRejections(
      { model, draftModel },
      (level, truth) => (isRight(level) ? truth : 5 + level),
      6,
    );
  const [none, byScreen, byTarget] = [
    await check(() => true),
    await check((level) => level === 1),
    await check(() => false),
  ];
  assert.deepEqual([none.accepted, none.screened], [30, 20]);
  assert.deepEqual([byScreen.accepted, byScreen.screened], [20, 40]);
  assert.deepEqual([byTarget.accepted, byTarget.drafted], [0, 20]);
  const random = seeded(3);
  await check(() => random() < 0.6);
});

test("through the whole stack, both modes give the text of an unstaged backend", async (t) => {
  const stacks = [undefined, "early-exit", "hierarchical"].map((staged) =>
    stack({ model, draftModel, staged }),
  );
  const [plain, early, hierarchical] = await Promise.all(stacks);
  t.after(() => Promise.all([plain.stop(), early.stop(), hierarchical.stop()]));

  const forecast = await assertSameText(
    early,
    variedRequests(18),
    { drafter: "both", min_nodes: 6 },
    plain,
  );
  assert.ok(forecast.forecasts > 20 && forecast.edge > 20, JSON.stringify(forecast));
  const screened = await assertSameText(hierarchical, variedRequests(18), {}, plain);
  assert.ok(screened.screened > 100 && screened.backend > 20, JSON.stringify(screened));
  const together = variedRequests(12, 2).map((one) =>
    assertSameText(hierarchical, [one], {}, plain),
  );
  await Promise.all(together);

  const { speculation } = await hierarchical.complete({ prompt: " a", ...OFF });
  assert.deepEqual([speculation.drafted, speculation.screened], [0, 0]);
  assert.deepEqual(Object.keys((await plain.complete({ prompt: " a" })).speculation), [
    "steps",
    "drafted",
    "accepted",
    "accepted_by",
  ]);
});
