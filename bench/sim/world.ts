/** The text that simulations serve, and the workloads that are made of it. */
import { basename } from "node:path";
import { EMPTY_STEP, withSequence } from "../../core/scheduler/policies/step-cost.ts";
import { hashString } from "../../core/util/hash.ts";
import { loadKernel } from "../../gpu-backend/built.ts";
import type { Drafter } from "../../wasm/drafter.ts";
import { Heap } from "../../wasm/heap.ts";
import { MemoryStore } from "../replay/memory-store.ts";
import { readTrace, type TraceRow } from "../replay/trace.ts";
import { type Arrival, atRate, readArrivals } from "./arrivals.ts";
import { type Curve, readCurve } from "./curves.ts";
import type { Phase, Request } from "./scenario.ts";

export interface WorldFlags {
  trace: string[];
  cost: string;
  arrivals?: string;
  linkDelayMs: number;
  requests: number;
  maxTokens: number;
}

export interface World extends Pick<WorldFlags, "requests" | "linkDelayMs"> {
  curve: Curve;
  /** With a datastore of every trace's `warm` answers. */
  drafter: Drafter;
  /** Each trace's `test` answers, by its file's name. */
  texts: Map<string, TraceRow[]>;
  /** Those of all traces, in turn. */
  mixed: TraceRow[];
  arrivals: Arrival[] | undefined;
}

/** AdaServe's mix of classes: a time per token, in unloaded plain steps, for each of five requests. */
const TPOT_STEPS = [1.2, 2, 1.2, 6, 1.2];
const TTFT_STEPS = 160;

export function readWorld(flags: WorldFlags): World {
  const curve = readCurve(flags.cost);
  const arrivals = flags.arrivals === undefined ? undefined : readArrivals(flags.arrivals);
  const traces = flags.trace.map((path) => ({ name: basename(path, ".json"), ...readTrace(path) }));
  const store = new MemoryStore(new Heap(loadKernel("drafter")));
  for (const { warm } of traces) for (const row of warm) store.serve(row);

  const cut = (row: TraceRow): TraceRow => ({
    ...row,
    prompt: row.prompt.length > 0 ? row.prompt : [0],
    output: row.output.slice(0, flags.maxTokens),
  });
  const texts = new Map(
    traces.map(({ name, test }) => [name, test.filter((row) => row.output.length > 0).map(cut)]),
  );
  const all = [...texts.values()];
  const turns = all.length * Math.max(...all.map((rows) => rows.length));
  const mixed = Array.from({ length: turns }, (_, i) =>
    at(all[i % all.length]!, Math.floor(i / all.length)),
  );
  return { ...flags, curve, arrivals, texts, mixed, drafter: store.drafter };
}

/** The same lengths, in tokens that nothing predicts. */
export function scrambled(rows: readonly TraceRow[]): TraceRow[] {
  return rows.map((row, i) => ({
    ...row,
    hints: [],
    prompt: noise(`prompt ${i}`, row.prompt.length),
    output: noise(`output ${i}`, row.output.length),
  }));
}

/** Each stream starts its next request as its last one ends. */
export function streaming(
  rows: readonly TraceRow[],
  streams: number,
  count: number,
  roundTripMs: number,
): Phase {
  const requests = Array.from({ length: Math.max(count, 2 * streams) }, (_, i) => ({
    row: at(rows, i),
  }));
  return { requests, streams, roundTripMs };
}

/** Recorded arrivals, with mixed deadlines. Prompts are padded to their recorded lengths. */
export function arriving(world: World, perSecond: number): Phase {
  if (!world.arrivals) throw new Error("This needs arrival times. Give them with --arrivals.");
  const stepMs = plainStepMs(world.curve);
  const requests = atRate(world.arrivals, world.requests, perSecond).map(
    ({ atMs, promptTokens = 0 }, i): Request => {
      const row = at(world.mixed, i);
      const padding = noise(`padding ${i}`, Math.max(0, promptTokens - row.prompt.length));
      const slo = { ttftMs: TTFT_STEPS * stepMs, tpotMs: at(TPOT_STEPS, i) * stepMs };
      return { row: { ...row, prompt: padding.concat(row.prompt) }, atMs, slo };
    },
  );
  return { requests, roundTripMs: world.linkDelayMs };
}

export function plainStepMs(curve: Curve): number {
  return curve.stepMs(withSequence(EMPTY_STEP, 128, 1, 1));
}

function noise(name: string, length: number): number[] {
  return Array.from({ length }, (_, i) => hashString(`${i} ${name}`) % 100_000);
}

function at<T>(items: readonly T[], index: number): T {
  return items[index % items.length]!;
}
