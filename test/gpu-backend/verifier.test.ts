import assert from "node:assert/strict";
import { test } from "node:test";
import { checkDraftersAgree } from "../support/drafters.ts";
import { scratch } from "../support/scratch.ts";
import { writePredictable } from "../support/tiny-checkpoint.ts";

process.env.OUTRIDER_CACHE = scratch();

test("50 requests give one text with no drafter, the real one, and one that proposes rubbish", async () => {
  const { real, rubbish } = await checkDraftersAgree(writePredictable(scratch()), 50, 32);
  assert.ok(real.accepted > 200 && rubbish.drafted > 2000, JSON.stringify({ real, rubbish }));
});
