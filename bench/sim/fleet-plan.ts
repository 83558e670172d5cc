/** Scales one simulated backend up to a fleet, with Cloudflare's list prices. */
import { sum } from "../../core/util/statistics.ts";
import type { Report } from "../report.ts";
import { AUTO, simulate } from "./scenario.ts";
import { streaming, type World } from "./world.ts";

const GPUS = 1000;
/** A Dispatcher's time for each commit that it passes on, and the share of its time that is planned for. */
const [COMMIT_MS, PLANNED_LOAD] = [0.3, 0.6];
/** A Dispatcher keeps two relays awake. Each object is billed for 128 MB. */
const [OBJECTS, OBJECT_GB] = [3, 0.128];
const USD = { gbSecond: 12.5e-6, objectRequest: 0.15e-6, workerRequest: 0.3e-6, cpuMs: 0.02e-6 };
const MESSAGES_PER_REQUEST = 20;
const OBJECT_REQUESTS_PER_ANSWER = 8;

export async function fleetPlan(world: World): Promise<Report> {
  const backends = GPUS / world.curve.gpus;
  const rows: Report["rows"] = [];
  for (const streams of [8, 32]) {
    const phase = streaming(
      world.mixed,
      streams,
      Math.max(world.requests, 8 * streams),
      world.linkDelayMs,
    );
    const [{ served, ms, messages, dispatcherMs }] = (await simulate(
      { ...world, speculation: AUTO },
      [phase],
    )) as [Awaited<ReturnType<typeof simulate>>[0]];
    const perSecond = (count: number): number => (backends * 1000 * count) / ms;
    const tokens = perSecond(sum(served.map((one) => one.tokens)));
    const commits = perSecond(sum(served.map((one) => one.steps)));
    const answers = perSecond(served.length);
    const dispatchers = Math.ceil(
      (perSecond(dispatcherMs) + COMMIT_MS * commits) / 1000 / PLANNED_LOAD,
    );
    const objectRequests =
      OBJECT_REQUESTS_PER_ANSWER * answers + perSecond(messages) / MESSAGES_PER_REQUEST;
    const usdPerSecond =
      dispatchers * OBJECTS * OBJECT_GB * USD.gbSecond +
      objectRequests * USD.objectRequest +
      answers * USD.workerRequest +
      commits * COMMIT_MS * USD.cpuMs;
    rows.push({
      streams_per_backend: streams,
      backends,
      tokens_per_s: tokens,
      dispatchers,
      messages_per_s: perSecond(messages),
      cents_per_million_tokens: (1e8 * usdPerSecond) / tokens,
    });
  }
  return { title: `a fleet of ${GPUS} GPUs`, rows };
}
