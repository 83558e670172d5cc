import assert from "node:assert/strict";
import { test } from "node:test";
import { NAIVE } from "../../bench/sim/naive-policies.ts";
import { Deadline } from "../../core/scheduler/policies/deadline.ts";
import { nextToAdmit, nextToEvict } from "../../core/scheduler/policies/fair-share.ts";
import { formBatch } from "../../core/scheduler/policies/form-batch.ts";
import { owedNodes } from "../../core/scheduler/policies/owed-nodes.ts";
import { EMPTY_STEP, StepCost, withSequence } from "../../core/scheduler/policies/step-cost.ts";
import { chooseBudget, NO_LIMITS } from "../../core/scheduler/policies/token-budget.ts";
import { median, sum } from "../../core/util/statistics.ts";
import { isUnderShare } from "../../core/util/tenant-shares.ts";
import { exactCost, rowsStep } from "../support/costs.ts";
import { range, seeded } from "../support/random.ts";

const decode = (chances, minNodes = 0) => ({ cached: 0, chances, minNodes });
const nodesOf = (decodes, cost, terms, choose = chooseBudget) =>
  choose(decodes, cost, { ...NO_LIMITS, ...terms }).nodes;
const FLAT = exactCost(() => 10);

test("TurboSpec: drafts shorten as the batch grows, down to none", () => {
  const chain = decode(range(8).map((depth) => 0.7 ** (depth + 1)));
  const lengths = [1, 4, 16, 64].map((batch) => {
    // Verifying takes 20 ms and 1 ms a token, and drafting 2 ms a level.
    const cost = exactCost(({ rows }) => 20 + rows + 2 * Math.ceil(rows / batch - 1));
    return Math.max(
      ...nodesOf(
        range(batch).map(() => chain),
        cost,
      ),
    );
  });
  assert.deepEqual(lengths, [3, 2, 1, 0]);
});

test("TurboSpec and WISP: the cost model learns what its profile never showed", () => {
  const random = seeded(1);
  const trueMs = ({ rows, context }) => 12 + 0.5 * Math.max(0, rows - 24) + 0.004 * context;
  const anyStep = () =>
    range(1 + random.below(12)).reduce((shape) => {
      const rows = 1 + random.below(8);
      return withSequence(shape, random.below(1500), rows, rows);
    }, EMPTY_STEP);
  const cost = new StepCost([1, 8].map((rows) => [rowsStep(rows), trueMs(rowsStep(rows))]));
  const error = () =>
    median(
      range(200)
        .map(anyStep)
        .map((shape) => Math.abs(cost.predictMs(shape) / trueMs(shape) - 1)),
    );
  assert.ok(error() > 0.3);
  for (const shape of range(300).map(anyStep))
    cost.observe(shape, trueMs(shape) * (1 + 0.05 * random.bell()));
  assert.ok(error() < 0.05, `${error()}`);
});

test("a slow sample of a one-row step does not make draft nodes seem to save time", () => {
  const samples = { 1: 13, 2: 10, 3: 10.2, 4: 10.4, 6: 14, 8: 18 };
  const cost = new StepCost(Object.entries(samples).map(([rows, ms]) => [rowsStep(+rows), ms]));
  for (const _ of range(200)) cost.observe(rowsStep(3), 10.2);
  const predicted = range(8).map((nodes) => cost.predictMs(rowsStep(1 + nodes)));
  assert.ok(Math.abs(predicted[0] - 10.2) < 0.3, `${predicted}`);
  for (const nodes of range(7)) assert.ok(predicted[nodes + 1] > predicted[nodes] - 0.05);
});

test("the nodes before a bend in the cost curve are cheap, and sequences share them", () => {
  const cost = exactCost(({ rows }) => 10 + 3 * Math.max(0, rows - 4));
  const cheapNodes = (sequences) =>
    chooseBudget(
      range(sequences).map(() => decode([0.3])),
      cost,
      NO_LIMITS,
    ).cheapNodes;
  assert.deepEqual([1, 2, 4].map(cheapNodes), [3, 1, 0]);
});

test("a prefill that takes the step past the bend leaves no node cheap", () => {
  const cost = exactCost(({ rows }) => 10 + 3 * Math.max(0, rows - 4));
  const prefill = withSequence(EMPTY_STEP, 0, 16, 0);
  const { cheapNodes, nodeMs } = chooseBudget([decode([0.1])], cost, { ...NO_LIMITS, prefill });
  assert.equal(cheapNodes, 0);
  assert.ok(Math.abs(nodeMs - 3) < 0.1, `${nodeMs}`);
});

test("SpecServe: nodes stop where they stop paying, or at the step's limit", () => {
  const [decodes, cost] = [[decode([0.9, 0.6, 0.2, 0.05])], exactCost(({ rows }) => 8 + 2 * rows)];
  assert.deepEqual(nodesOf(decodes, cost), [2]);
  assert.deepEqual(nodesOf(decodes, cost, { limitMs: 13 }), [1]);
});

test("TETRIS: the best nodes of the batch are taken, whoever has them", () => {
  const decodes = [decode([0.9, 0.81, 0.729]), decode([0.5, 0.45, 0.405])];
  assert.deepEqual(nodesOf(decodes, FLAT, { maxNodes: 4 }), [3, 1]);
  assert.deepEqual(nodesOf(decodes, FLAT, { maxNodes: 4 }, NAIVE.ranking.chooseBudget), [2, 2]);
});

test("no other choice of nodes gives more tokens in the time", () => {
  const random = seeded(2);
  for (const _ of range(200)) {
    const decodes = range(3).map(() =>
      decode(
        range(3)
          .map(() => 0.01 + 0.99 * random())
          .sort((a, b) => b - a),
      ),
    );
    const rowMs = 4 * random();
    const rate = (nodes) =>
      sum(decodes.flatMap(({ chances }, i) => [1, ...chances.slice(0, nodes[i])])) /
      (10 + rowMs * (3 + sum(nodes)));
    const best = Math.max(...range(64).map((n) => rate([n & 3, (n >> 2) & 3, n >> 4])));
    assert.ok(
      rate(
        nodesOf(
          decodes,
          exactCost(({ rows }) => 10 + rowMs * rows),
        ),
      ) >
        best - 1e-12,
    );
  }
});

test("AdaServe: a request that is behind gets its nodes first", () => {
  const [relaxed, urgent] = [decode([0.9, 0.8, 0.7, 0.6]), [0.5, 0.4]];
  const share = (owe) =>
    nodesOf([relaxed, decode(urgent, owe(urgent, 1.8, 0))], FLAT, { maxNodes: 4 });
  assert.deepEqual(share(owedNodes), [2, 2]);
  assert.deepEqual(share(NAIVE.owedNodes.owedNodes), [4, 0]);
  assert.equal(owedNodes(urgent, 1.8, 0.6), 0, "nodes that would put it further behind");
});

/** At time 1000, an answer that began at 0 and has had this many more tokens. */
function candidate(tpotMs, tokens, { cached = 0, lastAt = 1000 } = {}) {
  const deadline = new Deadline({ tpotMs }, 0);
  for (const i of range(tokens + 1)) deadline.recordCommit(1, i && lastAt);
  return { deadline, cached, minNodes: 0 };
}

const BY_CONTEXT = exactCost(({ context }) => 10 + context / 100);

test("WISP: an urgent request goes with the cheapest others that fit, and the dear one waits", () => {
  const ready = [
    candidate(20, 56),
    candidate(200, 50, { cached: 5000 }),
    candidate(200, 50, { cached: 100 }),
  ];
  const { candidates, limitMs } = formBatch(ready, BY_CONTEXT, 1000);
  assert.deepEqual(
    candidates.map((one) => ready.indexOf(one)),
    [0, 2],
  );
  assert.equal(limitMs, 20);
});

test("WISP: a deadline that is past saving blocks nobody", () => {
  const ready = [candidate(1, 3), candidate(undefined, 9, { cached: 5000 })];
  assert.deepEqual(formBatch(ready, BY_CONTEXT, 1000), {
    candidates: ready,
    limitMs: Number.POSITIVE_INFINITY,
  });
});

test("a request with no deadline is kept out for a step or two, and never starves", () => {
  const sizeAfter = (idleMs) =>
    formBatch(
      [candidate(20, 56), candidate(undefined, 9, { cached: 5000, lastAt: 1000 - idleMs })],
      BY_CONTEXT,
      1000,
    ).candidates.length;
  assert.deepEqual([sizeAfter(10), sizeAfter(70)], [1, 2]);
});

test("places go to the tenant with the fewest, then by deadline, and to the oldest in the end", () => {
  const one = (tenant, openedAt, slo = {}) => ({ tenant, deadline: new Deadline(slo, openedAt) });
  const running = [one("loud", 0), one("loud", 0), one("other", 0)];
  const [old, urgent, quiet] = [one("loud", 0), one("loud", 50, { ttftMs: 500 }), one("quiet", 90)];
  assert.equal(nextToAdmit([old, urgent, quiet], running, 100), quiet);
  assert.equal(nextToAdmit([old, urgent], running, 100), urgent);
  assert.equal(nextToAdmit([one("loud", 11_000, { ttftMs: 500 }), old], running, 11_000), old);
  assert.equal(nextToEvict(running, quiet), running[1]);
  assert.equal(nextToEvict(running, one("other", 0)), undefined);
  assert.deepEqual(
    ["loud", "other", "quiet"].map((name) => isUnderShare(running, name)),
    [false, true, true],
  );
});
