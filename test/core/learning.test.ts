import assert from "node:assert/strict";
import { test } from "node:test";
import { RoutePriors, Router } from "../../core/modes/draft-model/router.ts";
import { makeChain } from "../../core/protocol/draft.ts";
import { DEPTHS, DepthBandit } from "../../core/scheduler/policies/depth-bandit.ts";
import { Calibration, CalibrationCurve } from "../../core/speculation/calibration.ts";
import { DrafterGate, GainHistory } from "../../core/speculation/drafter-gate.ts";
import { LengthRule, passesInStep } from "../../core/speculation/starting-depth.ts";
import { sum } from "../../core/util/statistics.ts";
import { range, seeded } from "../support/random.ts";

const mean = (values) => sum(values) / values.length;
const shareOf = (values, wanted) => mean(values.map((one) => Number(one === wanted)));

function runLength(random, rate, most) {
  let length = 0;
  while (length < most && random() < rate) length++;
  return length;
}

test("TurboSpec: acceptance of 0.7 is estimated as 0.7, however deep drafts are and whatever they promise", () => {
  for (const [depth, promise] of [
    [1, 0.99],
    [5, 0.99],
    [5, 0.2],
  ]) {
    const [random, calibration] = [seeded(depth), new Calibration(new CalibrationCurve())];
    const draft = {
      at: 0,
      ...makeChain(range(depth).map(() => 1)),
      chances: range(depth).map((i) => promise ** (i + 1)),
    };
    const estimates = range(6000).map(() => {
      calibration.learn(draft, [...range(runLength(random, 0.7, depth)).map(() => 1), 2]);
      return calibration.apply(draft).chances[0];
    });
    assert.ok(Math.abs(mean(estimates.slice(200)) - 0.7) < 0.02, `${mean(estimates)}`);
  }
});

/** Chains of up to 16 tokens. Returns the depths that the bandit chose. */
function play(bandit, { batch = 1, rate, steps, msOf, restartMs = 0 }) {
  const random = seeded(batch);
  return range(steps).map(() => {
    const played = bandit.choose(batch, restartMs);
    const runs = range(batch).map(() => runLength(random, rate, Math.min(16, played)));
    const outcomes = DEPTHS.map((depth) => ({
      tokens: sum(runs.map((run) => 1 + Math.min(depth, run))),
      ms: msOf(batch * (1 + Math.min(16, depth, played))),
    }));
    bandit.observe(batch, played, outcomes);
    return played;
  });
}

const msOf = (rows) => 10 + Math.max(0.4 * rows, 6 * (rows - 5));

test("Nightjar: each load learns a depth of its own, none included", () => {
  const bandit = new DepthBandit();
  assert.ok(shareOf(play(bandit, { rate: 0.7, steps: 2000, msOf }), 4) > 0.9);
  assert.ok(shareOf(play(bandit, { batch: 32, rate: 0.7, steps: 2000, msOf }), 0) > 0.9);
  assert.ok(shareOf(play(bandit, { rate: 0.7, steps: 32, msOf }), 4) > 0.9);
});

test("Nightjar: probes turn speculation back on, unless restarting would cost too much", () => {
  const recovers = (bandit, restartMs) => {
    const msOf = (rows) => 10 + 4 * rows;
    assert.ok(shareOf(play(bandit, { rate: 0.05, steps: 500, msOf }).slice(-100), 0) > 0.9);
    return shareOf(play(bandit, { rate: 0.9, steps: 1500, msOf, restartMs }).slice(-100), 0) === 0;
  };
  assert.ok(recovers(new DepthBandit(), 0));
  assert.ok(!recovers(new DepthBandit(Number.POSITIVE_INFINITY), 0));
  assert.ok(!recovers(new DepthBandit(), 10_000));
});

test("Nightjar: a yield that varies is judged by totals, where a mean of ratios would reject it", () => {
  const [random, bandit] = [seeded(1), new DepthBandit()];
  const ratios = range(2000).map(() => {
    const tokens = 1 + runLength(random, 0.7, 2);
    const outcomes = DEPTHS.map((depth) =>
      depth === 0 ? { tokens: 1, ms: 6.5 } : { tokens, ms: 12.6 },
    );
    bandit.observe(1, DEPTHS.at(-1), outcomes);
    return 12.6 / tokens;
  });
  assert.ok(mean(ratios) > 6.5);
  assert.ok(bandit.choose(1, 0) > 0 && bandit.choose(1, 0) > 0);
});

test("BASS: the length rule follows the paper's sequence, and stays within its bounds", () => {
  const rule = new LengthRule(1);
  const after = (accepted) => {
    rule.update(Math.min(accepted, rule.length), rule.length);
    return rule.length;
  };
  assert.deepEqual([7, 9, 3, 3, 6, 6].map(after), [9, 11, 9, 7, 6, 8]);
  assert.equal(
    range(30)
      .map(() => after(99))
      .at(-1),
    32,
  );
  assert.equal(
    range(30)
      .map(() => after(0))
      .at(-1),
    1,
  );
});

test("SpecEdge: as many passes as fit in a step beside the round trip", () => {
  assert.deepEqual(
    [15, 40, 50, 100].map((roundTripMs) => passesInStep(94.2, roundTripMs, 11)),
    [7, 5, 4, 0],
  );
});

/** A step costs 1. `worth` gives each route's tokens and work. Returns the routes chosen. */
function route(router, rounds, worth, terms = {}) {
  return range(rounds).map(() => {
    const chosen = router.choose({
      stepMs: 1,
      roundTripMs: 0,
      ownWorth: 0,
      sharers: 1,
      passMs: 0.1,
      catchUpMs: 0,
      ...terms,
    });
    const [tokens, workMs] = worth[chosen];
    router.observe(chosen, { tokens, workMs, ngramTokens: worth.ngram[0] });
    return chosen;
  });
}

const GOOD_MODEL = { ngram: [0, 0], model: [2.36, 0.4], both: [2.36, 0.4] };
const BAD_MODEL = { ngram: [0, 0], model: [0.25, 1.2], both: [0.25, 1.2] };

test("SPIN: two kinds of request each get the drafter that suits them", () => {
  const priors = new RoutePriors();
  const repetitive = { ngram: [2, 0], model: [0.8, 0.4], both: [2, 0.4] };
  for (const _ of range(4)) {
    assert.ok(shareOf(route(new Router(priors), 500, GOOD_MODEL), "ngram") < 0.25);
    assert.ok(shareOf(route(new Router(priors), 500, repetitive), "ngram") > 0.75);
  }
});

test("SPIN: a model that too many share is left out", () => {
  assert.equal(
    shareOf(route(new Router(new RoutePriors()), 100, GOOD_MODEL, { sharers: 20 }), "ngram"),
    1,
  );
});

test("SPIN: a drafter that gains nothing runs only on its exploration budget, and comes back when it gains", () => {
  const gate = new DrafterGate(new GainHistory());
  const turns = (gain) => range(400).map(() => gate.takeTurn(0.1) && !gate.earn(gain));
  assert.ok(shareOf(turns(0), true) < 0.1);
  assert.ok(shareOf(turns(1), true) > 0.8);
});

test("SpecRouter: drafting stops soon after it fails, and resumes when it works again", () => {
  const router = new Router(new RoutePriors());
  assert.ok(!route(router, 200, GOOD_MODEL).slice(-100).includes("ngram"));
  const failing = route(router, 300, BAD_MODEL);
  assert.ok(failing.indexOf("ngram") >= 0 && shareOf(failing.slice(-200), "ngram") > 0.95);
  assert.ok(shareOf(route(router, 4000, GOOD_MODEL).slice(-500), "ngram") < 0.05);
});

test("SpecRouter: a chain is chosen where it beats each of its links", () => {
  const worth = { ngram: [1, 0], model: [1.5, 0.3], both: [3, 0.35] };
  assert.ok(shareOf(route(new Router(new RoutePriors()), 400, worth).slice(-200), "both") > 0.7);
});
