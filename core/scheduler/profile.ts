/** Times a few steps of each shape at start-up, so that the cost model is fitted before any request. */

import { GREEDY } from "../protocol/generation.ts";
import type { Clock } from "../util/clock.ts";
import { median } from "../util/statistics.ts";
import type { Branching, CacheLimits, ScheduledSequence, Verifier } from "./model.ts";
import { EMPTY_STEP, StepCost, type StepShape, withPart } from "./policies/step-cost.ts";

const BUDGET_MS = 2500;
const MAX_ROUNDS = 5;
const CONTEXT = 96;
/** Negative, so that these ids differ from those of real sequences' caches. */
const PREFIX = -1;

/** Sequences, rows in each, and cached tokens in each. */
type Trial = [sequences: number, rows: number, cached: number];

export interface Subject {
  verifier: Verifier;
  cacheLimits: CacheLimits;
  info: { contextLength: number };
}

export async function profile(subject: Subject, clock: Clock): Promise<StepCost> {
  const { verifier, info } = subject;
  const context = Math.max(1, Math.min(CONTEXT, info.contextLength >> 2));
  const sizes = [1, 2, 3, 4, 5, 6, 8, 12, 16, 32, 64].map((rows): Trial => [1, rows, 0]);
  const trials: Trial[] = [...sizes, [4, 1, 0], [4, 1, context], [1, 16, context]];
  const prefix = (): ScheduledSequence => makeSequence(PREFIX, context, "none");

  await verifier.step([prefix()]); // The first step pays for warming up.
  verifier.release(PREFIX);
  const started = clock.now();
  await verifier.step([prefix()]);
  const prefill: [StepShape, number] = [withPart(EMPTY_STEP, 0, context, 1), clock.now() - started];

  const times = trials.map((): number[] => []);
  for (
    let round = 0;
    round < MAX_ROUNDS && (!round || clock.now() < started + BUDGET_MS);
    round++
  ) {
    for (const [i, trial] of trials.entries()) times[i]!.push(await time(subject, trial, clock));
  }
  verifier.release(PREFIX);
  const samples = trials.map((trial, i): [StepShape, number] => [
    trialShape(trial),
    median(times[i]!),
  ]);
  return new StepCost([...samples, prefill]);
}

async function time(
  { verifier, cacheLimits }: Subject,
  [sequences, rows, cached]: Trial,
  clock: Clock,
): Promise<number> {
  const batch = Array.from({ length: sequences }, (_, i) =>
    makeSequence(PREFIX - 1 - i, rows, cacheLimits.branching),
  );
  for (const { cache } of batch) verifier.fork(PREFIX, cache, cached);
  const started = clock.now();
  await verifier.step(batch);
  const ms = clock.now() - started;
  for (const { cache } of batch) verifier.release(cache);
  return ms;
}

/** On llama.cpp each leaf has a cost, so a tree has about as many as a real draft. */
function makeSequence(cache: number, rows: number, branching: Branching): ScheduledSequence {
  const nodes = branching === "none" ? 0 : rows - 1;
  const parentOf = (node: number): number =>
    (branching === "tree" ? Math.floor(node / 1.5) : node) - 1;
  const parents = Array.from({ length: nodes }, (_, node) => parentOf(node));
  return {
    cache,
    tokens: new Array(rows - nodes).fill(0),
    tree: { tokens: parents.map(() => 0), parents },
    following: [],
    hints: 0,
    draw: { sampling: GREEDY, position: 0, penalised: [] },
  };
}

function trialShape([sequences, rows, cached]: Trial): StepShape {
  let shape = EMPTY_STEP;
  for (let i = 0; i < sequences; i++) shape = withPart(shape, cached, rows, rows);
  return shape;
}
