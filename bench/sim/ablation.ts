/** Leaves out one of the controller's policies at a time, on a workload where it should matter. */

import type { Route } from "../../core/modes/draft-model/router.ts";
import { DepthBandit } from "../../core/scheduler/policies/depth-bandit.ts";
import { EMPTY_STEP, StepCost, withSequence } from "../../core/scheduler/policies/step-cost.ts";
import { median } from "../../core/util/statistics.ts";
import type { Report } from "../report.ts";
import { NAIVE } from "./naive-policies.ts";
import {
  AUTO,
  lateShare,
  type Phase,
  type PhaseResult,
  type Scenario,
  simulate,
  tokensPerSecond,
} from "./scenario.ts";
import type { DraftModelOptions } from "./simulated-draft-model.ts";
import { arriving, plainStepMs, scrambled, streaming, type World } from "./world.ts";

interface Trial {
  workload: string;
  base?: Partial<Scenario>;
  phases: Phase[];
  figure: [name: string, of: (results: PhaseResult[]) => number];
  without: Record<string, Partial<Scenario>>;
}

const SPEED: Trial["figure"] = ["tokens/s a request", (results) => tokensPerSecond(...results)];
const LATE: Trial["figure"] = ["% late", ([result]) => 100 * lateShare(result!)];

export async function ablation(world: World, { rate }: { rate?: number[] }): Promise<Report> {
  const rows: Report["rows"] = [];
  const trials = [
    ...throughputTrials(world),
    ...deadlineTrials(world, rate?.[0] ?? 2),
    ...modelTrials(world),
  ];
  for (const { workload, base, phases, figure, without } of trials) {
    const [name, of] = figure;
    const measure = async (changes: Partial<Scenario>): Promise<number> =>
      of(await simulate({ ...world, speculation: AUTO, ...base, ...changes }, phases));
    const whole = await measure({});
    for (const [part, changes] of Object.entries(without))
      rows.push({ part, workload, figure: name, with: whole, without: await measure(changes) });
  }
  return { title: "each part of the controller, left out", rows };
}

function throughputTrials({ mixed, curve, linkDelayMs }: World): Trial[] {
  const noise = scrambled(mixed);
  const many = (rows = mixed): Phase => streaming(rows, 64, 192, linkDelayMs);
  const unfitted = new StepCost(
    [1, 64].map((rows) => {
      const shape = withSequence(EMPTY_STEP, 0, rows, rows);
      return [shape, curve.stepMs(shape)];
    }),
  );
  unfitted.observe = () => {};
  // Probes and the length rule matter only once the bandit turns speculation off. The gate prevents that.
  const ungated = NAIVE.drafterGate;
  return [
    {
      workload: "64 streams",
      phases: [many()],
      figure: SPEED,
      without: {
        "Refitting the step cost (TurboSpec, WISP)": { backend: { cost: unfitted } },
        "Calibrated acceptance (TurboSpec)": { policies: NAIVE.calibration },
        "Best nodes of the batch (TETRIS)": { policies: NAIVE.ranking },
      },
    },
    {
      workload: "One stream, 2 ms link",
      phases: [streaming(mixed, 1, 30, 2)],
      figure: SPEED,
      without: { "Waiting when it pays (SpecEdge)": { policies: NAIVE.waiting } },
    },
    {
      workload: "64 streams of noise",
      phases: [many(noise)],
      figure: SPEED,
      without: {
        "Drafters' allowance (SPIN)": { policies: ungated },
        "Depth bandit (Nightjar)": { policies: NAIVE.bandit },
        "Both of those": { policies: { ...ungated, ...NAIVE.bandit } },
      },
    },
    {
      workload: "Noise, then text, with no allowance",
      base: { policies: ungated },
      figure: ["tokens/s on the text", (results) => tokensPerSecond(results[1]!)],
      phases: [streaming(noise, 16, 32, 160), streaming(mixed, 16, 48, 160)],
      without: {
        "Probes (Nightjar)": {
          policies: { ...ungated, bandit: () => new DepthBandit(Number.POSITIVE_INFINITY) },
        },
        "Length rule (BASS)": { policies: { ...ungated, ...NAIVE.lengthRule } },
      },
    },
  ];
}

function deadlineTrials(world: World, perSecond: number): Trial[] {
  const flood = streaming(world.mixed, 256, 512, world.linkDelayMs).requests.map(({ row }) => ({
    row,
    tenant: "loud",
  }));
  const stepMs = plainStepMs(world.curve);
  const quiet = flood
    .slice(0, 8)
    .map(({ row }, i) => ({ row, tenant: "quiet", atMs: 20 * stepMs * (i + 1) }));
  const quietWait = ([result]: PhaseResult[]): number =>
    median(result!.served.slice(-quiet.length).map((one) => one.firstTokenMs));
  return [
    {
      workload: `Mixed deadlines, ${perSecond} requests/s`,
      phases: [arriving(world, perSecond)],
      figure: LATE,
      without: {
        "Batches by deadline and value (WISP)": { policies: NAIVE.batching },
        "That, and the step's limit (SpecServe)": { policies: NAIVE.stepLimit },
        "Nodes for those behind (AdaServe)": { policies: NAIVE.owedNodes },
      },
    },
    {
      workload: "One tenant floods",
      phases: [{ requests: [...flood.slice(0, 256), ...quiet], roundTripMs: world.linkDelayMs }],
      figure: ["another's first token, ms", quietWait],
      without: { "Fair shares": { policies: NAIVE.admission } },
    },
  ];
}

/** A draft model that suits every other request, and takes a twelfth of a step for each pass. */
function modelTrials({ mixed, curve }: World): Trial[] {
  const passMs = plainStepMs(curve) / 12;
  const accuracy: DraftModelOptions["accuracy"] = ({ prompt }) => (prompt.length % 2 ? 0.75 : 0.05);
  const always = (route: Route): Partial<Scenario> => ({
    edgeParts: { router: () => ({ choose: () => route, observe() {} }) },
  });
  return [
    {
      workload: "A draft model that suits half the requests",
      figure: SPEED,
      base: { draftModelOptions: { accuracy, passMs, cellMs: passMs / 8, maxCaches: 8 } },
      phases: [streaming(mixed, 1, 45, 2)],
      without: {
        "Routing (SPIN, SpecRouter): n-gram always": always("ngram"),
        "Routing: the model always": always("model"),
        "Routing: both always": always("both"),
        "Stopping when a pass does not pay (SpecServe, WISP)": {
          edgeParts: { plan: (plan) => ({ ...plan, roundMs: Number.POSITIVE_INFINITY }) },
        },
        "Starting depth (SpecEdge, BASS)": {
          edgeParts: { plan: (plan) => ({ ...plan, passes: 12 }) },
        },
        "Reading ahead (SpecEdge, SpecBranch)": { edgeParts: { draftsAhead: false } },
      },
    },
  ];
}
