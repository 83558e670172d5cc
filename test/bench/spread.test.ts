import assert from "node:assert/strict";
import { test } from "node:test";
import { standardError } from "../../bench/live/spread.ts";

test("a speedup's standard error is that of the mean of its pairs, where their times are equal", () => {
  // The pairs are 1.2 and 1.8 times as fast.
  assert.equal(standardError([120, 180], [100, 100]), 0.3);
});

test("pairs that agree have no error, whatever their lengths", () => {
  assert.equal(standardError([100, 400], [50, 200]), 0);
});

test("fewer than two pairs have no standard error", () => {
  assert.ok(Number.isNaN(standardError([], [])));
  // 1 / 49 * 49 is not 1 in floating point, so the formula alone would divide a rounding error by zero.
  assert.ok(Number.isNaN(standardError([1], [49])));
});
