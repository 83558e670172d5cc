import assert from "node:assert/strict";
import { openEngine, prepareModel } from "../../gpu-backend/loader/prepare-model.ts";
import reference from "../fixtures/tiny.json" with { type: "json" };
import { range } from "./random.ts";

export async function openTestEngine(model, flags = {}) {
  const all = { model, quant: "f32", threads: 1, maxRunning: 32, kvCacheMb: 128, ...flags };
  return (await openEngine(await prepareModel(all, () => {}), all)).engine;
}

export const chain = (cache, tokens, firstLogitRow = 0) => ({
  cache,
  tokens,
  firstLogitRow,
  parents: tokens.map((_, row) => row - 1),
});

export function splitLogits(engine, logits) {
  const size = engine.limits.vocabSize;
  return range(logits.length / size).map((row) => logits.slice(row * size, (row + 1) * size));
}

/** The logits after each token, from one pass with no cache. */
export async function plainPass(engine, tokens) {
  const [logits] = await engine.forward([chain(999, tokens)]);
  return splitLogits(engine, logits);
}

export async function append(engine, cache, tokens) {
  await engine.forward([chain(cache, tokens, tokens.length)]);
  engine.keep(cache, range(tokens.length));
}

/** The cache behaves as if it held just these tokens. */
export async function assertContinues(engine, cache, tokens) {
  const expected = (await plainPass(engine, [...tokens, 9])).at(-1);
  assertClose((await engine.forward([chain(cache, [9])]))[0], expected, 1e-4);
}

/** The logits of which the fixture has transformers' values. */
export async function sampledLogits(engine) {
  const rows = await plainPass(engine, reference.tokens);
  return reference.rows.flatMap((row) =>
    [...rows[row]].filter((_, i) => i % reference.stride === 0),
  );
}

export function largestGap(actual, expected) {
  assert.equal(actual.length, expected.length);
  return [...actual].reduce((most, value, i) => Math.max(most, Math.abs(value - expected[i])), 0);
}

export function assertClose(actual, expected, tolerance) {
  const gap = largestGap(actual, expected);
  assert.ok(gap <= tolerance, `the largest gap is ${gap}`);
}

/** Verifies random trees for sequences of different lengths in one batch, round after round. */
export async function checkTrees(engine, random, { rounds, nodes, tolerance }) {
  const known = [random.list(9, 256), [], random.list(30, 256)];
  for (const [cache, tokens] of known.entries()) {
    if (tokens.length > 0) await append(engine, cache, tokens);
  }
  for (const _ of range(rounds)) {
    const parts = known.map((_, cache) => {
      const tokens = random.list(1 + random.below(nodes), 256);
      const parents = tokens.map((_, row) => (row === 0 ? -1 : random.below(row)));
      return { cache, tokens, parents, firstLogitRow: 0 };
    });
    const pathTo = (part, row) => (row < 0 ? [] : [...pathTo(part, part.parents[row]), row]);
    const results = (await engine.forward(parts)).map((logits) => splitLogits(engine, logits));
    const kept = parts.map((part) => pathTo(part, random.below(part.tokens.length)));
    for (const [cache, rows] of kept.entries()) engine.keep(cache, rows);

    for (const [cache, part] of parts.entries()) {
      const tokensOn = (rows) => known[cache].concat(rows.map((row) => part.tokens[row]));
      for (const [row, logits] of results[cache].entries()) {
        assertClose(
          logits,
          (await plainPass(engine, tokensOn(pathTo(part, row)))).at(-1),
          tolerance,
        );
      }
      known[cache] = tokensOn(kept[cache]);
    }
  }
  for (const cache of known.keys()) engine.release(cache);
}
