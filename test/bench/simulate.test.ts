import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { readArrivals } from "../../bench/sim/arrivals.ts";
import { FIRST_COME, NAIVE } from "../../bench/sim/naive-policies.ts";
import {
  AUTO,
  fixedTrees,
  lateShare,
  simulate,
  tokensPerSecond,
} from "../../bench/sim/scenario.ts";
import { scrambled, streaming } from "../../bench/sim/world.ts";
import { OUTRIDER, run } from "../support/command.ts";
import { range, seeded } from "../support/random.ts";
import { scratch } from "../support/scratch.ts";

const random = seeded(1);
/** Each answer quotes its prompt, and now and then jumps to another place in it. */
const copies = range(12).map((seed) => {
  const prompt = random.list(96, 5000);
  let at = 0;
  const output = range(64).map(() => {
    at = random() < 0.12 ? random.below(96) : (at + 1) % 96;
    return prompt[at];
  });
  return { prompt, output, prediction: [], hints: [], seed, temperature: 0 };
});
const curve = { kvTokens: 1e6, stepMs: ({ rows, context }) => 10 + 0.4 * rows + context / 1000 };
const play = (phases, changes) => simulate({ curve, speculation: AUTO, ...changes }, phases);

function file(name, text) {
  const path = join(scratch(), name);
  writeFileSync(path, text);
  return path;
}

test("as text and load change, the controller keeps up with each best fixed size, and beats them all", async () => {
  const noise = scrambled(copies);
  const phases = [
    streaming(copies, 1, 6, 2),
    streaming(noise, 1, 6, 2),
    streaming(copies, 1, 6, 80),
    streaming(noise, 16, 32, 2),
    streaming(copies, 16, 32, 2),
  ];
  const own = await play(phases);
  const totalMs = (results) => results.reduce((ms, result) => ms + result.ms, 0);
  for (const nodes of [0, 2, 8, 32]) {
    const fixed = await play(phases, { speculation: fixedTrees(nodes) });
    assert.ok(totalMs(own) < totalMs(fixed), `${nodes} nodes`);
    for (const [i, result] of fixed.entries()) {
      const ratio = tokensPerSecond(own[i]) / tokensPerSecond(result);
      assert.ok(ratio > 0.95, `phase ${i}, ${nodes} nodes: ${ratio}`);
    }
  }
});

test("deadlines are missed half as often as with first come, first served", async () => {
  const requests = range(90).map((i) => ({
    row: copies[i % 12],
    atMs: 100 * i,
    slo: { tpotMs: i % 3 ? 60 : 9 },
  }));
  const late = async (changes) =>
    lateShare((await play([{ requests, roundTripMs: 2 }], changes))[0]);
  const [own, equal] = [
    await late(),
    await late({ speculation: fixedTrees(4), policies: FIRST_COME }),
  ];
  assert.ok(equal > 0.1 && own < equal / 2, JSON.stringify({ own, equal }));
});

test("a tenant that floods a backend does not keep another waiting", async () => {
  const requests = [
    ...range(24).map((i) => ({ row: copies[i % 12], tenant: "loud" })),
    { row: copies[0], tenant: "quiet", atMs: 100 },
  ];
  const waitMs = async (policies) =>
    (
      await play([{ requests, roundTripMs: 2 }], { policies, backend: { maxRunning: 4 } })
    )[0].served.at(-1).firstTokenMs;
  assert.ok((await waitMs()) < 200);
  assert.ok((await waitMs(NAIVE.admission)) > 2000);
});

test("the command gives the same figures each time, and labels them as simulated", async () => {
  const trace = file(
    "copies.json",
    JSON.stringify({ warm: copies.slice(6), test: copies.slice(0, 6) }),
  );
  const command = [...OUTRIDER, "bench", "simulate", "--trace", trace, "--requests", "6", "--json"];
  const [first, second] = await Promise.all([run(command), run(command)]);
  assert.equal(first.stdout, second.stdout);
  const { title, simulated, rows } = JSON.parse(first.stdout);
  assert.ok(simulated && title.startsWith("Simulated") && rows[0].speedup > 2, first.stdout);
});

test("arrivals are read in order of time, and a bad line is named", () => {
  const lines = ["TIMESTAMP,Context Tokens", "2024-05-31 18:15:47.5,7", "2024-05-31 18:15:46,9.0"];
  const [first, second] = readArrivals(file("a.csv", lines.join("\r\n")));
  assert.deepEqual([first.promptTokens, second.atMs - first.atMs], [9, 1500]);
  assert.throws(
    () => readArrivals(file("b.csv", [...lines, "noon,3"].join("\n"))),
    /b\.csv:4: expected a time/,
  );
});
