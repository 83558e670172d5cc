/** Decides where a request's jobs go. docs/deployment.md describes the rules. */
import { readSettings } from "../../core/config/settings.ts";
import type { Job } from "../../core/dispatch/answer.ts";
import { JobRouter, type RouteRequest } from "../../core/dispatch/job-router.ts";
import { systemClock } from "../../core/util/clock.ts";
import { findRing } from "../catalog/catalog.ts";
import type { AppContext } from "../context.ts";

const router = new JobRouter(systemClock);

/** Returns the jobs of one request, each with its `affinity` and `route`. */
export async function routeJobs(
  c: AppContext,
  jobs: readonly Omit<Job, "affinity">[],
  { session, cacheKey }: Pick<RouteRequest, "session" | "cacheKey">,
): Promise<Job[]> {
  const { requestId, model } = jobs[0]!;
  const generations = jobs.map((job) => job.generation);
  const routes = router.route(
    { requestId, generations, session, cacheKey },
    await findRing(c, model),
    readSettings(c.env).OUTRIDER_DISPATCHERS,
  );
  return jobs.map((job, index) => ({ ...job, ...routes[index]! }));
}
