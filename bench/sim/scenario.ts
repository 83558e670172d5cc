/** Serves recorded answers through the real Dispatcher and backend, in virtual time. */

import {
  type DRAFT_MODEL_POLICIES,
  DraftModelRefiners,
} from "../../core/modes/draft-model/draft-model-refiners.ts";
import {
  type Generation,
  GREEDY,
  NO_SPECULATION,
  type Slo,
} from "../../core/protocol/generation.ts";
import { POLICIES, type Policies } from "../../core/scheduler/policies/policies.ts";
import { profile } from "../../core/scheduler/profile.ts";
import { sleep } from "../../core/util/clock.ts";
import { sum } from "../../core/util/statistics.ts";
import type { CreateBackendOptions } from "../../gpu-backend/server/create-backend.ts";
import type { Drafter } from "../../wasm/drafter.ts";
import { plainGeneration } from "../plain-generation.ts";
import type { TraceRow } from "../replay/trace.ts";
import type { Curve } from "./curves.ts";
import { type DraftModelOptions, simulateDraftModel } from "./simulated-draft-model.ts";
import { Script, type SimulatedOptions, simulatedModel } from "./simulated-model.ts";
import { type Destination, type PoolOptions, SimulatedPool } from "./simulated-pool.ts";

export type Speculation = Generation["speculation"];

export interface Request {
  row: TraceRow;
  /** From the start of its phase. Without it, a request starts when a stream is free. */
  atMs?: number;
  slo?: Slo;
  tenant?: string;
}

/** Phases follow one another on one backend, which keeps what it has learnt. */
export interface Phase {
  requests: Request[];
  streams?: number;
  roundTripMs: number;
}

export interface Scenario {
  curve: Curve;
  /** The edge's, with its datastore. Nothing is added to that. */
  drafter?: Drafter;
  draftModelOptions?: DraftModelOptions;
  speculation: Speculation;
  policies?: Partial<Policies>;
  edgeParts?: Partial<typeof DRAFT_MODEL_POLICIES>;
  backend?: Partial<CreateBackendOptions>;
  createVerifier?: SimulatedOptions["createVerifier"];
  /** Without it, there is one backend and one Dispatcher. */
  fleet?: Pick<PoolOptions, "backends" | "wrapConnect"> & {
    createRouter(pool: SimulatedPool): ChooseDestination;
  };
}

type ChooseDestination = (generation: Generation) => Destination;

export interface Served {
  request: Request;
  tokens: number;
  steps: number;
  nodes: number;
  firstTokenMs: number;
  totalMs: number;
}

export interface PhaseResult {
  served: Served[];
  ms: number;
  /** Writes on the link, in both directions. */
  messages: number;
  dispatcherMs: number;
}

export const AUTO: Speculation = { minNodes: 0, maxNodes: 32, edgeOnly: false };

export function fixedTrees(nodes: number): Speculation {
  return { ...NO_SPECULATION, minNodes: nodes, maxNodes: nodes };
}

export async function simulate(
  scenario: Scenario,
  phases: readonly Phase[],
): Promise<PhaseResult[]> {
  const { curve, drafter, draftModelOptions, fleet } = scenario;
  const script = new Script(phases.flatMap(({ requests }) => requests.map(({ row }) => row)));
  const model = {
    script,
    createVerifier: scenario.createVerifier,
    kvTokens: curve.kvTokens,
    stepMs: (_: number, shape: Parameters<Curve["stepMs"]>[0]) => curve.stepMs(shape),
  };
  const draftModel =
    draftModelOptions &&
    simulateDraftModel(
      draftModelOptions,
      ({ prompt, seed }) => script.rowFor(prompt, seed)!.output,
    );
  let [roundTripMs, dispatcherMs] = [0, 0];
  const pool: SimulatedPool = new SimulatedPool({
    ...model,
    backends: 0,
    isPaced: true,
    wrapConnect: fleet?.wrapConnect,
    random: () => 0,
    delaysMs: () => [roundTripMs / 2],
    refiners: new DraftModelRefiners({ find: () => draftModel, policies: scenario.edgeParts }),
    library: {
      open: (_, subject) => (drafter ?? pool.drafter).open(subject),
      learn() {},
    },
    onWork(workMs) {
      dispatcherMs += workMs;
    },
  });
  const { clock } = pool;
  while (pool.backends.size < (fleet?.backends ?? 1))
    pool.add({
      cost: await clock.run(profile(simulatedModel({ ...model, clock }), clock)),
      maxRunning: 64,
      maxWaiting: 1e6,
      policies: { ...POLICIES, ...scenario.policies },
      ...scenario.backend,
    });
  const route = fleet?.createRouter(pool);

  const results: PhaseResult[] = [];
  for (const phase of phases) {
    [roundTripMs, dispatcherMs, pool.messages] = [phase.roundTripMs, 0, 0];
    await clock.run(pool.dispatcher.pool.link());
    const startedAt = clock.now();
    const served = await clock.run(
      servePhase(pool, phase, scenario.speculation, route),
      Number.POSITIVE_INFINITY,
    );
    results.push({ served, ms: clock.now() - startedAt, messages: pool.messages, dispatcherMs });
  }
  pool.dispatcher.close();
  return results;
}

async function servePhase(
  pool: SimulatedPool,
  phase: Phase,
  speculation: Speculation,
  route: ChooseDestination | undefined,
): Promise<Served[]> {
  const served: Served[] = [];
  const queue = phase.requests.entries();
  const stream = async (): Promise<void> => {
    for (let next = queue.next(); !next.done; next = queue.next()) {
      const [index, request] = next.value;
      await sleep(pool.clock, request.atMs ?? 0);
      served[index] = await serve(
        pool,
        request,
        speculation,
        `${pool.clock.now()} ${index}`,
        route,
      );
    }
  };
  await Promise.all(Array.from({ length: phase.streams ?? phase.requests.length }, stream));
  return served;
}

async function serve(
  pool: SimulatedPool,
  request: Request,
  speculation: Speculation,
  cacheScope: string,
  route: ChooseDestination | undefined,
): Promise<Served> {
  const { row, slo, tenant } = request;
  const sampling = { ...GREEDY, seed: row.seed, temperature: row.temperature };
  const generation = {
    ...plainGeneration(),
    prediction: row.prediction.join(" "),
    input: { tokens: row.prompt },
    maxTokens: row.output.length,
    sampling,
    slo,
    speculation,
    cacheScope,
  };
  const startedAt = pool.clock.now();
  const commits = await Array.fromAsync(
    pool.answer(generation, { tenant, destination: route?.(generation) }),
  );
  const tokens = commits.flatMap((commit) => commit.tokens);
  if (String(tokens) !== String(row.output)) throw new Error("Speculation has changed an answer.");
  return {
    request,
    tokens: tokens.length,
    steps: commits.length,
    nodes: sum(commits.flatMap(({ drafted }) => Object.values(drafted).flat())),
    firstTokenMs: commits[0]!.readAt - startedAt,
    totalMs: commits.at(-1)!.readAt - startedAt,
  };
}

/** One request's speed, from its start to its end, averaged over the time that all of them took. */
export function tokensPerSecond(...results: PhaseResult[]): number {
  const served = results.flatMap((result) => result.served);
  return (1000 * sum(served.map((one) => one.tokens))) / sum(served.map((one) => one.totalMs));
}

export function isLate({ request: { slo }, tokens, firstTokenMs, totalMs }: Served): boolean {
  const { ttftMs = Number.POSITIVE_INFINITY, tpotMs = Number.POSITIVE_INFINITY } = slo ?? {};
  return firstTokenMs > ttftMs || totalMs - firstTokenMs > tpotMs * (tokens - 1);
}

export function lateShare({ served }: PhaseResult): number {
  return served.filter(isLate).length / served.length;
}
