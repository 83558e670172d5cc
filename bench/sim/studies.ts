/** The questions that `outrider bench simulate` answers. */

import { NO_SPECULATION } from "../../core/protocol/generation.ts";
import { quantile, sum } from "../../core/util/statistics.ts";
import type { Report } from "../report.ts";
import { ablation } from "./ablation.ts";
import { draftModels, stagedModes } from "./break-even.ts";
import { fleetPlan } from "./fleet-plan.ts";
import { FIRST_COME } from "./naive-policies.ts";
import {
  AUTO,
  fixedTrees,
  lateShare,
  type Phase,
  type PhaseResult,
  type Scenario,
  simulate,
  tokensPerSecond,
} from "./scenario.ts";
import { arriving, readWorld, scrambled, streaming, type World, type WorldFlags } from "./world.ts";

export interface SimulateFlags extends WorldFlags {
  study: keyof typeof STUDIES;
  streams: number;
  /** Requests a second. */
  rate?: number[];
}

type Study = (world: World, flags: SimulateFlags) => Promise<Report>;

const FIXED_SIZES = [0, 1, 2, 4, 8, 16, 32];

export const STUDIES = {
  speedup,
  load,
  delay,
  phases,
  deadlines,
  ablation,
  fleet: fleetPlan,
  drafters: draftModels,
  staged: stagedModes,
} satisfies Record<string, Study>;

export async function runStudy(flags: SimulateFlags): Promise<Report> {
  const world = readWorld(flags);
  const { title, rows } = await STUDIES[flags.study](world, flags);
  return { title: `Simulated, for ${world.curve.name}: ${title}`, simulated: true, rows };
}

async function run(world: World, changes: Partial<Scenario>, phase: Phase): Promise<PhaseResult> {
  return (await simulate({ ...world, speculation: AUTO, ...changes }, [phase]))[0]!;
}

async function againstPlain(world: World, phase: Phase): Promise<Report["rows"][number]> {
  const [off, on] = [
    await run(world, { speculation: NO_SPECULATION }, phase),
    await run(world, {}, phase),
  ];
  const total = (field: "tokens" | "steps" | "nodes"): number =>
    sum(on.served.map((one) => one[field]));
  return {
    plain_tokens_per_s: tokensPerSecond(off),
    speedup: tokensPerSecond(on) / tokensPerSecond(off),
    tokens_per_step: total("tokens") / total("steps"),
    nodes_per_step: total("nodes") / total("steps"),
  };
}

async function speedup(world: World, { streams, rate }: SimulateFlags): Promise<Report> {
  const rows: Report["rows"] = [];
  if (world.arrivals) {
    for (const perSecond of rate ?? [1]) {
      const phase = arriving(world, perSecond);
      for (const request of phase.requests) request.slo = undefined;
      rows.push({ requests_per_s: perSecond, ...(await againstPlain(world, phase)) });
    }
  } else {
    for (const [text, answers] of world.texts)
      rows.push({
        text,
        streams,
        ...(await againstPlain(
          world,
          streaming(answers, streams, world.requests, world.linkDelayMs),
        )),
      });
  }
  return { title: "a request's speed, against no speculation", rows };
}

async function load(world: World): Promise<Report> {
  const rows: Report["rows"] = [];
  for (const streams of [1, 2, 4, 8, 16, 32, 64])
    rows.push({
      streams,
      ...(await againstPlain(
        world,
        streaming(world.mixed, streams, world.requests, world.linkDelayMs),
      )),
    });
  return { title: "speedup against load", rows };
}

async function delay(world: World, { streams }: SimulateFlags): Promise<Report> {
  const rows: Report["rows"] = [];
  for (const roundTripMs of [0, 5, 10, 20, 40, 80, 160])
    rows.push({
      round_trip_ms: roundTripMs,
      ...(await againstPlain(world, streaming(world.mixed, streams, world.requests, roundTripMs))),
    });
  return { title: "speedup against link delay", rows };
}

/** Load, text and delay all change, and the one controller is not told when they do. */
async function phases(world: World): Promise<Report> {
  const texts = [...world.texts, ["noise", scrambled(world.mixed)] as const];
  const plan = [
    [0, 1, 2],
    [-1, 1, 2],
    [2, 1, 80],
    [1, 32, 2],
    [-1, 32, 2],
    [2, 32, 20],
    [0, 8, 80],
    [1, 1, 2],
  ].map(([text, streams, roundTripMs]) => {
    const [name, rows] = texts.at(text! < 0 ? -1 : text! % world.texts.size)!;
    return {
      name,
      phase: streaming(
        rows,
        streams!,
        streams! > 1 ? world.requests : world.requests / 4,
        roundTripMs!,
      ),
    };
  });
  const all = plan.map(({ phase }) => phase);
  const own = await simulate({ ...world, speculation: AUTO }, all);
  const fixed: PhaseResult[][] = [];
  for (const nodes of FIXED_SIZES)
    fixed.push(await simulate({ ...world, speculation: fixedTrees(nodes) }, all));

  const compare = (speedOf: (results: PhaseResult[]) => number): Report["rows"][number] => {
    const speeds = fixed.map(speedOf);
    const best = Math.max(...speeds);
    return {
      best_fixed_size: FIXED_SIZES[speeds.indexOf(best)]!,
      its_speedup: best / speeds[0]!,
      controller: speedOf(own) / speeds[0]!,
      over_best: speedOf(own) / best,
    };
  };
  const rows = plan.map(({ name, phase }, i) => ({
    text: name,
    streams: phase.streams!,
    round_trip_ms: phase.roundTripMs,
    ...compare((results) => tokensPerSecond(results[i]!)),
  }));
  const overall = { text: "all", ...compare((results) => 1 / sum(results.map(({ ms }) => ms))) };
  return {
    title: "the controller against fixed tree sizes, as conditions change",
    rows: [...rows, overall],
  };
}

async function deadlines(world: World, { rate = [1, 2, 3] }: SimulateFlags): Promise<Report> {
  const rows: Report["rows"] = [];
  for (const perSecond of rate) {
    const phase = arriving(world, perSecond);
    const own = await run(world, {}, phase);
    const row: Report["rows"][number] = {
      requests_per_s: perSecond,
      late_percent: 100 * lateShare(own),
    };
    for (const nodes of [2, 4, 8]) {
      const equal = await run(
        world,
        { speculation: fixedTrees(nodes), policies: FIRST_COME },
        phase,
      );
      row[`first_come_${nodes}_nodes`] = 100 * lateShare(equal);
    }
    row.first_token_p95_ms = quantile(
      own.served.map((one) => one.firstTokenMs),
      0.95,
    );
    rows.push(row);
  }
  return {
    title: "requests that miss a deadline, against first come, first served with equal trees",
    rows,
  };
}
