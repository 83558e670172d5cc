/** Where draft models and the staged modes start to give a speedup, for one stream. */

import { STAGED_EXTENSION } from "../../core/modes/staged/staged-step.ts";
import { NO_SPECULATION } from "../../core/protocol/generation.ts";
import { UNLIMITED } from "../../core/scheduler/model.ts";
import type { Report } from "../report.ts";
import { AUTO, type Scenario, simulate, tokensPerSecond } from "./scenario.ts";
import type { DraftModelOptions } from "./simulated-draft-model.ts";
import { withEarlyExit, withHierarchy } from "./simulated-stages.ts";
import { plainStepMs, streaming, type World } from "./world.ts";

const AGREEMENTS = [0.3, 0.5, 0.7, 0.8, 0.9];
/** Float32 states of width 8,192, up and then down, at 100 Mbit/s. */
const SPLIT_ROW_MS = (2 * 4 * 8192) / 12_500;

async function measureSpeed(
  world: World,
  changes: Partial<Scenario>,
  roundTripMs = world.linkDelayMs,
): Promise<number> {
  const phase = streaming(world.mixed, 1, world.requests, roundTripMs);
  return tokensPerSecond(...(await simulate({ ...world, speculation: AUTO, ...changes }, [phase])));
}

function loadDraftModel(
  { curve }: World,
  accuracy: number,
  passesInStep: number,
): DraftModelOptions {
  const passMs = plainStepMs(curve) / passesInStep;
  return { accuracy: () => accuracy, passMs, cellMs: passMs / 8, maxCaches: 8 };
}

export async function draftModels(world: World): Promise<Report> {
  const ngram = await measureSpeed(world, {});
  const rows: Report["rows"] = [];
  for (const accuracy of [0.3, 0.5, 0.7]) {
    const row: Report["rows"][number] = { accuracy };
    for (const passes of [2, 4, 10, 30])
      row[`pass_of_1/${passes}_step`] =
        (await measureSpeed(world, {
          draftModelOptions: loadDraftModel(world, accuracy, passes),
        })) / ngram;
    rows.push(row);
  }
  return { title: "a draft model that the controller may use, against n-grams alone", rows };
}

export async function stagedModes(world: World): Promise<Report> {
  const plain = await measureSpeed(world, { speculation: NO_SPECULATION });
  const waiting: Partial<Scenario> = {
    speculation: { ...AUTO, drafter: "model" },
    draftModelOptions: loadDraftModel(world, 0.6, 10),
  };
  const unforecast = await measureSpeed(world, waiting);
  const cacheLimits = { ...UNLIMITED, stepExtension: STAGED_EXTENSION };
  const earlyExit = { ...waiting, backend: { cacheLimits } };
  const backend = { cacheLimits: { ...cacheLimits, draftsItself: true } };
  const curve: World["curve"] = {
    ...world.curve,
    stepMs: (shape) => world.curve.stepMs(shape) + SPLIT_ROW_MS * shape.logitRows,
  };
  const rows: Report["rows"] = [];
  for (const agreement of AGREEMENTS) {
    const split = { ...waiting, curve, draftModelOptions: loadDraftModel(world, agreement, 10) };
    rows.push({
      agreement,
      forecasts_over_none:
        (await measureSpeed(world, { ...earlyExit, createVerifier: withEarlyExit(agreement) })) /
        unforecast,
      hierarchical_over_plain:
        (await measureSpeed(world, { backend, createVerifier: withHierarchy(agreement) })) / plain,
      split_over_plain: (await measureSpeed(world, split)) / plain,
      split_at_40_ms: (await measureSpeed(world, split, 40)) / plain,
    });
  }
  return { title: "the staged modes, by how often an exit is right", rows };
}
