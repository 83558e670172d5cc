/** Checks of a model that is cut into stages, against its whole graph. */
import assert from "node:assert/strict";
import { GREEDY } from "../../core/protocol/generation.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import { prepareModel } from "../../gpu-backend/loader/prepare-model.ts";
import { HierarchicalVerifier } from "../../gpu-backend/modes/staged/hierarchical.ts";
import { Sampler } from "../../wasm/sampler.ts";
import { chain, largestGap, openTestEngine, plainPass } from "./engine.ts";
import { range } from "./random.ts";

/**
 * Runs HiSpec with exits that say what `guess(level, truth)` tells them to, and compares the logits
 * after each step with the whole graph's. Level 0 drafts and level 1 screens.
 */
export async function checkRejections({ model, draftModel }, guess, steps) {
  const flags = { draftModel, staged: "hierarchical" };
  const [whole, engine] = [await openTestEngine(model), await openTestEngine(model, flags)];
  const { staging } = await prepareModel({ model, quant: "f32", ...flags }, () => {});
  const { vocabSize } = engine.limits;
  const truth = [40, 41, 42];
  const best = (row) => row.indexOf(row.reduce((a, b) => Math.max(a, b)));
  while (truth.length < 3 + 8 * (steps + 1)) {
    const fresh = truth.length === 3 ? truth : truth.slice(-1);
    const [logits] = await whole.forward([chain(0, fresh, fresh.length - 1)]);
    whole.keep(0, range(fresh.length));
    truth.push(best(logits));
  }

  let last;
  for (const [level, stage] of engine.stages.entries()) {
    const run = stage.run.bind(stage);
    stage.run = (parts, states) => {
      last = { level, position: stage.pool.listSlots(1).length + parts[0].firstLogitRow };
      return run(parts, states);
    };
  }
  const expandRows = () => (row) => {
    const logits = new Float32Array(vocabSize);
    logits[guess(last.level, truth[last.position + row + 1])] = 1;
    return logits;
  };
  const exits = { length: staging.tokens.length, expandRows };
  const verifier = new HierarchicalVerifier(
    engine,
    new Sampler(loadKernel("sampler"), vocabSize),
    exits,
  );

  const known = truth.slice(0, 3);
  const totals = { gap: 0, drafted: 0, accepted: 0, screened: 0 };
  for (const step of range(steps)) {
    const draw = { sampling: GREEDY, position: known.length - 3, penalised: [] };
    const tokens = step === 0 ? [...known] : known.slice(-1);
    const part = {
      cache: 1,
      tokens,
      tree: { tokens: [], parents: [] },
      draw,
      following: [],
      hints: 0,
    };
    const [{ sampled, ownDraft = [], path, staged }] = await verifier.step([
      { ...part, maxDraftTokens: step && 7 },
    ]);
    known.push(...sampled.map(({ token }) => token));
    assert.deepEqual(known, truth.slice(0, known.length));
    const [logits] = await engine.forward([chain(1, known.slice(-1))]);
    totals.gap = Math.max(totals.gap, largestGap(logits, (await plainPass(whole, known)).at(-1)));
    totals.drafted += ownDraft.length;
    totals.accepted += path.length;
    totals.screened += staged.screened;
  }
  assert.ok(totals.gap < 1e-3, `the largest gap is ${totals.gap}`);
  return totals;
}
