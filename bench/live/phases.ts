/**
 * The controller against fixed tree sizes on a real model, as text, load and delay change. Given this
 * machine's curve, it also shows what the simulator predicts for the same answers.
 */

import { type Generation, NO_SPECULATION } from "../../core/protocol/generation.ts";
import { sum } from "../../core/util/statistics.ts";
import type { CompletionParams, SpeculationParams } from "../../sdk/index.ts";
import { plainGeneration } from "../plain-generation.ts";
import { recordAnswers } from "../replay/record.ts";
import type { Report } from "../report.ts";
import { type Curve, readCurve } from "../sim/curves.ts";
import { AUTO, type Speculation, simulate, tokensPerSecond } from "../sim/scenario.ts";
import {
  type BenchFlags,
  interleave,
  MODES,
  type Rig,
  repeat,
  startRig,
  type Timed,
} from "./rig.ts";
import { COPIES, openEnded } from "./workloads.ts";

const FIXED_SIZES = [0, 2, 5, 16];
const [NEAR_MS, FAR_MS] = [2, 80];

interface Phase {
  text: string;
  isFar?: true;
  bursts: CompletionParams[][];
}

export async function* phases(flags: BenchFlags & { cost?: string }): AsyncGenerator<Report> {
  const curve = flags.cost === undefined ? undefined : readCurve(flags.cost);
  await using near = await startRig(flags);
  const backend = [near.backends[0]!.url.replace("http", flags.link ?? "http")];
  await using far = await startRig({ ...flags, backend, linkDelayMs: FAR_MS });
  for (const rig of [near, far]) await rig.time(COPIES[0]!, MODES.on); // Warms up.

  const rows: Report["rows"] = [];
  const totalsMs = [0, ...FIXED_SIZES].map(() => 0);
  const plan = planPhases(flags.rounds);
  for (const { text, isFar, bursts } of plan) {
    const ms = await timeEach(isFar ? far : near, bursts);
    for (const [i, one] of ms.entries()) totalsMs[i]! += one;
    rows.push({ text, streams: bursts[0]!.length, added_ms: isFar ? FAR_MS : 0, ...compare(ms) });
  }
  for (const [i, speedup] of curve ? (await predict(flags, curve, plan)).entries() : [])
    rows[i]!.simulated = speedup;
  yield {
    title: "The controller against fixed tree sizes, with prompts included",
    rows: [...rows, { text: "all", ...compare(totalsMs) }],
  };
}

function planPhases(rounds: number): Phase[] {
  const copies = COPIES.map((one) => [one]);
  const prose = (count: number, streams: number): CompletionParams[][] =>
    repeat(count, (burst) => [repeat(streams, (i) => [openEnded(burst * streams + i, 40)])]);
  return [
    { text: "copy", bursts: copies },
    { text: "open-ended", bursts: prose(3 * rounds, 1) },
    { text: "open-ended", bursts: prose(rounds, 8) },
    { text: "copy", bursts: repeat(rounds, () => [COPIES]) },
    { text: "copy", bursts: copies, isFar: true },
  ];
}

/** The mean time of a burst's requests, summed: the controller's, and then each fixed size's. */
async function timeEach(rig: Rig, bursts: CompletionParams[][]): Promise<number[]> {
  const modes: SpeculationParams[] = [
    MODES.on,
    ...FIXED_SIZES.map((nodes) => ({ min_nodes: nodes, max_nodes: nodes })),
  ];
  const contenders = modes.map(
    (mode) =>
      (burst: CompletionParams[]): Promise<Timed[]> =>
        Promise.all(burst.map((params) => rig.time(params, mode))),
  );
  const results = await interleave(bursts, Object.fromEntries(contenders.entries()));
  return modes.map((_, i) =>
    sum(results.flatMap((result) => result[i]!.map(({ totalMs }, _, all) => totalMs / all.length))),
  );
}

function compare([ownMs, ...fixedMs]: number[]): Report["rows"][number] {
  const [plainMs, bestMs] = [fixedMs[0]!, Math.min(...fixedMs)];
  return {
    best_fixed_size: FIXED_SIZES[fixedMs.indexOf(bestMs)]!,
    its_speedup: plainMs / bestMs,
    controller: plainMs / ownMs!,
    over_best: bestMs / ownMs!,
  };
}

async function predict(flags: BenchFlags, curve: Curve, plan: Phase[]): Promise<number[]> {
  const requests = [...new Set(plan.flatMap(({ bursts }) => bursts.flat()))];
  const answers = await recordAnswers(flags, requests.map(toGeneration), () => {});
  const simulated = plan.map(({ bursts, isFar }) => ({
    requests: bursts.flat().map((params) => ({ row: answers[requests.indexOf(params)]! })),
    streams: bursts[0]!.length,
    roundTripMs: NEAR_MS + (isFar ? FAR_MS : 0),
  }));
  const speeds = async (speculation: Speculation): Promise<number[]> =>
    (await simulate({ curve, speculation }, simulated)).map((result) => tokensPerSecond(result));
  const plain = await speeds(NO_SPECULATION);
  return (await speeds(AUTO)).map((speed, i) => speed / plain[i]!);
}

function toGeneration({ prompt, seed, temperature, max_tokens }: CompletionParams): Generation {
  return {
    ...plainGeneration({ seed: seed ?? 0, temperature: temperature! }),
    input: { text: prompt as string },
    maxTokens: max_tokens!,
    ignoreEos: true,
  };
}
