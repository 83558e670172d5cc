/** How well the controller predicts a step, and what its own work costs. It can save the curve. */
import { writeFileSync } from "node:fs";
import type { Generation } from "../../core/protocol/generation.ts";
import { EMPTY_STEP, StepCost, withSequence } from "../../core/scheduler/policies/step-cost.ts";
import { profile } from "../../core/scheduler/profile.ts";
import { systemClock as clock } from "../../core/util/clock.ts";
import { median, quantile, sum } from "../../core/util/statistics.ts";
import { type LoadedModel, loadModel } from "../../gpu-backend/loader/load-model.ts";
import type { ScheduledBackend } from "../../gpu-backend/server/create-backend.ts";
import { withThreads } from "../../local/default-threads.ts";
import { runInProcess } from "../in-process.ts";
import { plainGeneration } from "../plain-generation.ts";
import type { Report } from "../report.ts";
import type { MeasuredCurve } from "../sim/curves.ts";
import { type BenchFlags, repeat } from "./rig.ts";
import { COPIES, openEnded } from "./workloads.ts";

type Sample = MeasuredCurve["samples"][number];

/** Streams, and the nodes that each is made to verify. */
const MIXES = [
  [1, 0],
  [1, 3],
  [1, 8],
  [1, 24],
  [3, 2],
  [4, 10],
  [8, 0],
  [12, 4],
] as const;
const CROWD = 64;
const DECISIONS = [
  "holdForDrafts",
  "formBatch",
  "choosePrefillChunk",
  "allocateDraftTokens",
  "observeStep",
] as const;

export async function* cost(flags: BenchFlags & { out?: string }): AsyncGenerator<Report> {
  const model = await loadModel(withThreads({ ...flags, maxRunning: CROWD }), () => {});
  const profiled = await profile(model, clock);
  const bursts: Sample[][] = [];
  for (const [streams, nodes] of repeat(flags.rounds, () => [...MIXES]))
    bursts.push(await timeSteps(model, createGenerations(streams, nodes, bursts.length)));

  // Every other burst is held out whole.
  const isHeldOut = (_: unknown, i: number): boolean =>
    (i + Math.floor(i / MIXES.length)) % 2 === 1;
  const heldOut = bursts.filter(isHeldOut).flat();
  const selectCurve = (all: Sample[]): Sample[] => [all.find(([{ rows }]) => rows === 1)!, ...all];
  const refitted = new StepCost(selectCurve(bursts.filter((one, i) => !isHeldOut(one, i)).flat()));
  const rows = Object.entries({
    "the profile at start-up": profiled,
    "other batches": refitted,
  }).map(([name, fit]) => {
    const errors = heldOut.map(([shape, ms]) => 100 * Math.abs(fit.predictMs(shape) / ms - 1));
    return {
      fitted_to: name,
      steps: errors.length,
      median_error_percent: median(errors),
      p90: quantile(errors, 0.9),
    };
  });
  yield { title: "The cost model, on held-out batches", rows };

  const curve: MeasuredCurve = {
    version: 1,
    name: `${model.info.id}, as measured`,
    samples: selectCurve(bursts.flat()),
  };
  if (flags.out) writeFileSync(flags.out, JSON.stringify(curve));
  yield {
    title: `A step of ${CROWD} sequences (medians)`,
    rows: [await overhead(model, profiled)],
  };
}

function createGenerations(
  streams: number,
  nodes: number | undefined,
  burst: number,
): Generation[] {
  return repeat(streams, (i) => {
    const { prompt } = (i + burst) % 3 === 0 ? COPIES[i % COPIES.length]! : openEnded(i + burst, 0);
    return [
      {
        ...plainGeneration({ seed: i, temperature: 0.8 }),
        ...{
          input: { text: prompt as string },
          maxTokens: 24,
          ignoreEos: true,
          cacheScope: `${burst}`,
        },
        speculation: { minNodes: nodes ?? 0, maxNodes: nodes ?? 32, edgeOnly: false },
      },
    ];
  });
}

async function timeSteps(model: LoadedModel, generations: Generation[]): Promise<Sample[]> {
  const samples: Sample[] = [];
  const cost = new StepCost([[withSequence(EMPTY_STEP, 0, 1, 1), 1000]]);
  cost.observe = (...sample) => void samples.push(sample);
  await runInProcess(model, generations, { maxRunning: CROWD, cost });
  return samples;
}

async function overhead(model: LoadedModel, cost: StepCost): Promise<Report["rows"][number]> {
  const steps: { controlMs: number; stepMs: number; wholeMs: number }[] = [];
  let [controlMs, lastAt] = [0, clock.now()];
  const onStart = ({ scheduler: { controller } }: ScheduledBackend): void => {
    for (const name of DECISIONS) {
      const decide = controller[name].bind(controller) as (...args: unknown[]) => never;
      controller[name] = (...args: unknown[]) => {
        const startedAt = clock.now();
        const result = decide(...args);
        controlMs += clock.now() - startedAt;
        if (name !== "observeStep") return result;
        const [, stepMs, verified] = args as Parameters<typeof controller.observeStep>;
        if (verified.length >= CROWD)
          steps.push({ controlMs, stepMs, wholeMs: clock.now() - lastAt });
        [controlMs, lastAt] = [0, clock.now()];
        return result;
      };
    }
  };
  // Copies would end before the last prompt is read, and the crowd would never be whole.
  const generations = createGenerations(CROWD, undefined, 1).map((one, i) => ({
    ...one,
    input: { text: openEnded(i, 0).prompt as string },
    maxTokens: 96,
    slo: { tpotMs: 1000 },
  }));
  await runInProcess(model, generations, { maxRunning: CROWD, cost, onStart });
  const middle = (figure: (step: (typeof steps)[number]) => number): number =>
    median(steps.map(figure));
  return {
    steps: steps.length,
    step_ms: middle(({ stepMs }) => stepMs),
    control_ms: middle(({ controlMs }) => controlMs),
    all_between_steps_ms: middle(({ wholeMs, stepMs }) => wholeMs - stepMs),
    control_percent:
      (100 * sum(steps.map((one) => one.controlMs))) / sum(steps.map((one) => one.stepMs)),
  };
}
