/** Plans one deployment for a fleet from a simulated slice of it, with Cloudflare's list prices. */
import { DISPATCHERS_PER_CATALOG } from "../../core/config/settings.ts";
import { choosePace } from "../../core/datastore/update-queue.ts";
import { MAX_SYNCS_PER_SECOND } from "../../core/tenant/tenant-ledger.ts";
import { sum } from "../../core/util/statistics.ts";
import type { Report } from "../report.ts";
import { SLICE_BACKENDS, simulateSlice, summarizeLoad } from "./fleet-slice.ts";
import { countDispatcherCalls } from "./object-calls.ts";
import type { World } from "./world.ts";

const GPUS = 1000;
/** The plans to check. Their columns show whether the Dispatchers are enough. */
const PLANS = [
  { streams: 8, dispatchersPerBackend: 2 },
  { streams: 32, dispatchersPerBackend: 4 },
];
/** A Dispatcher's time for each commit that it passes on. */
const COMMIT_MS = 0.3;
/** Each object is billed for 128 MB, and twenty messages on a link as one request. */
const OBJECT_GB = 0.128;
const MESSAGES_PER_REQUEST = 20;
const USD = { gbSecond: 12.5e-6, objectRequest: 0.15e-6, workerRequest: 0.3e-6, cpuMs: 0.02e-6 };
/** A Datastore gets an update and a poll in each of a Dispatcher's intervals, and may run an alarm. */
const DATASTORE_CALLS_PER_INTERVAL = 3;
/** A catalog starts 16 visits a second, and each brings a greeting and a status. */
const CATALOG_MESSAGES_PER_SECOND = 32;

export async function fleetPlan(world: World): Promise<Report> {
  const rows: Report["rows"] = [];
  for (const plan of PLANS) rows.push(await planDeployment(world, plan));
  return { title: `a fleet of ${GPUS} GPUs, with one tenant and one region`, rows };
}

/** The last columns are the requests that one object of each kind gets in a second. */
async function planDeployment(
  world: World,
  { streams, dispatchersPerBackend }: (typeof PLANS)[number],
): Promise<Report["rows"][number]> {
  const backends = GPUS / world.curve.gpus;
  const scale = backends / SLICE_BACKENDS;
  const sliceDispatchers = dispatchersPerBackend * SLICE_BACKENDS;
  const slice = await simulateSlice(world, streams, sliceDispatchers);
  const dispatchers = Math.round(scale * sliceDispatchers);
  const { served } = slice;
  // Each stream was busy for the sum of its answers' times, which leaves out the end of the run.
  const seconds = sum(served.map((one) => one.totalMs)) / 1000 / (SLICE_BACKENDS * streams);
  const perSecond = (count: number): number => (scale * count) / seconds;
  const tokens = perSecond(sum(served.map((one) => one.tokens)));
  const commits = perSecond(sum(served.map((one) => one.steps)));
  const answers = perSecond(served.length);
  const calls = perSecond(sum(served.map((one) => countDispatcherCalls(one.tokens))));
  const { mean, peak } = summarizeLoad(slice);
  const catalogs = Math.ceil(dispatchers / DISPATCHERS_PER_CATALOG);
  const usdPerSecond =
    (dispatchers + catalogs) * OBJECT_GB * USD.gbSecond +
    (calls + perSecond(slice.messages) / MESSAGES_PER_REQUEST) * USD.objectRequest +
    answers * USD.workerRequest +
    commits * COMMIT_MS * USD.cpuMs;
  return {
    streams_per_backend: streams,
    tokens_per_s: tokens,
    answers_per_s: answers,
    dispatchers,
    dispatcher_busy: (perSecond(slice.dispatcherMs) + COMMIT_MS * commits) / 1000 / dispatchers,
    cents_per_million_tokens: (1e8 * usdPerSecond) / tokens,
    dispatcher_calls: calls / dispatchers,
    dispatcher_mean: mean,
    dispatcher_peak: peak,
    tenant: Math.min(dispatchers, MAX_SYNCS_PER_SECOND),
    datastore:
      (1000 * DATASTORE_CALLS_PER_INTERVAL * dispatchers) / choosePace(dispatchers).intervalMs,
    // At worst every request comes to an isolate that has no list of models yet.
    catalog: answers / catalogs + CATALOG_MESSAGES_PER_SECOND,
  };
}
