/** Times a few steps of each shape at start-up, so that the cost model is fitted before any request. */

import { GREEDY } from "../protocol/generation.ts";
import type { Clock } from "../util/clock.ts";
import { quantile } from "../util/statistics.ts";
import { type CacheLimits, prefixReuse, type ScheduledSequence, type Verifier } from "./model.ts";
import { EMPTY_STEP, StepCost, type StepShape, withSequence } from "./policies/step-cost.ts";

const BUDGET_MS = 2500;
const MAX_ROUNDS = 5;
/** Small steps are the commonest, differ least, and are quick to time, so they get more rounds. */
const [SMALL_ROWS, SMALL_ROUNDS, SMALL_BUDGET_MS] = [6, 5, 1500];
const CONTEXT = 96;
/** Negative, so that these ids differ from those of real sequences' caches. */
const PREFIX = -1;

/** A step of like sequences, each of which has `cached` tokens and adds `tokens` and `nodes`. */
interface Trial {
  sequences: number;
  cached: number;
  tokens: number;
  nodes: number;
  /** Every row gets logits, as when a prompt is scored. */
  isScored: boolean;
}

const ONE_TOKEN: Trial = { sequences: 1, cached: 0, tokens: 1, nodes: 0, isScored: false };

export interface Subject {
  verifier: Verifier;
  cacheLimits: CacheLimits;
  info: { contextLength: number };
}

export async function profile(subject: Subject, clock: Clock): Promise<StepCost> {
  const { verifier, cacheLimits, info } = subject;
  const context = Math.max(1, Math.min(CONTEXT, info.contextLength >> 2));
  const prefill = { ...ONE_TOKEN, tokens: context };
  await time(subject, prefill, clock); // The first step pays for warming up.

  const started = clock.now();
  await verifier.step([makeSequence(PREFIX, prefill, cacheLimits)]);
  const prefillMs = clock.now() - started;
  const canFork = prefixReuse(cacheLimits) !== "none" && cacheLimits.caches > 1;
  if (!canFork) verifier.release(PREFIX);

  const trials = listTrials(subject, canFork ? context : 0);
  const times = trials.map((): number[] => []);
  for (let round = 0; round < MAX_ROUNDS; round++) {
    if (round > 0 && clock.now() >= started + BUDGET_MS) break;
    for (const [i, trial] of trials.entries()) times[i]!.push(await time(subject, trial, clock));
  }
  for (let round = 0; round < SMALL_ROUNDS; round++) {
    if (clock.now() >= started + BUDGET_MS + SMALL_BUDGET_MS) break;
    for (const [i, trial] of trials.entries())
      if (trialShape(trial).rows <= SMALL_ROWS) times[i]!.push(await time(subject, trial, clock));
  }
  if (canFork) verifier.release(PREFIX);
  // Whatever else runs at start-up can only lengthen a step, so the shorter times are the truer.
  const samples = trials.map((trial, i): [StepShape, number] => [
    trialShape(trial),
    quantile(times[i]!, 0.25),
  ]);
  return new StepCost([...samples, [trialShape(prefill), prefillMs]]);
}

/** `cached` is the length of the prefix that trials can fork, or 0 if there is none. */
function listTrials({ cacheLimits, info }: Subject, cached: number): Trial[] {
  const { branching, caches, running = caches, prefillChunk = 0 } = cacheLimits;
  const maxNodes = branching === "none" ? 0 : (cacheLimits.depth ?? Number.POSITIVE_INFINITY);
  const withRows = (rows: number): Trial => {
    const nodes = Math.min(rows - 1, maxNodes);
    return { ...ONE_TOKEN, tokens: rows - nodes, nodes };
  };
  const sequences = Math.min(4, running, caches - Math.sign(cached));
  const known = { ...ONE_TOKEN, tokens: Math.min(32, info.contextLength >> 1) };
  const trials = [
    ...[1, 2, 3, 4, 5, 6, 8, 12, 16, 32, 64].map(withRows),
    { ...ONE_TOKEN, sequences },
    { ...ONE_TOKEN, sequences, cached },
    { ...withRows(16), cached },
    // These two differ only in their rows of logits, which a GPU has to copy to the host.
    known,
    { ...known, isScored: true },
  ];
  const chunk = Math.min(prefillChunk, info.contextLength >> 1);
  return chunk > CONTEXT ? [...trials, { ...ONE_TOKEN, tokens: chunk }] : trials;
}

async function time(subject: Subject, trial: Trial, clock: Clock): Promise<number> {
  const { verifier, cacheLimits } = subject;
  const batch = Array.from({ length: trial.sequences }, (_, i) =>
    makeSequence(PREFIX - 1 - i, trial, cacheLimits),
  );
  if (trial.cached > 0) for (const { cache } of batch) verifier.fork(PREFIX, cache, trial.cached);
  const started = clock.now();
  await verifier.step(batch);
  const ms = clock.now() - started;
  for (const { cache } of batch) verifier.release(cache);
  return ms;
}

/** On llama.cpp each leaf has a cost, so a tree has about as many as a real draft. */
function makeSequence(cache: number, trial: Trial, { branching }: CacheLimits): ScheduledSequence {
  const parents = Array.from(
    { length: trial.nodes },
    (_, node) => (branching === "tree" ? Math.floor(node / 1.5) : node) - 1,
  );
  return {
    cache,
    tokens: new Array(trial.tokens).fill(0),
    tree: { tokens: parents.map(() => 0), parents },
    following: new Array(trial.isScored ? trial.tokens - 1 : 0).fill(0),
    hints: 0,
    draw: { sampling: GREEDY, position: 0, penalised: [] },
  };
}

function trialShape({ sequences, cached, tokens, nodes, isScored }: Trial): StepShape {
  const logitRows = (isScored ? tokens : 1) + nodes;
  let shape = EMPTY_STEP;
  for (let i = 0; i < sequences; i++)
    shape = withSequence(shape, cached, tokens + nodes, logitRows);
  return shape;
}
