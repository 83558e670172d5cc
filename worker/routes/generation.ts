/** The routes that generate text: one for each API adapter, all served by the same handler. */
import { Hono } from "hono";
import type { Job } from "../../core/dispatch/answer.ts";
import { OutriderError, unwrap } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import type { ApiAdapter, GenerationRequest, Reply } from "../apis/adapter.ts";
import { ADAPTERS } from "../apis/registry.ts";
import { findModel } from "../catalog/catalog.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { checkCombination, planGenerations } from "../generation/plan.ts";
import { checkReplyScores } from "../generation/reply-limits.ts";
import { respondWithJobs, respondWithTurn } from "../generation/respond.ts";
import { routeJobs } from "../generation/routing.ts";
import { ResponseStore } from "../generation/stored-responses.ts";
import { checkScope } from "../middleware/authenticate.ts";
import { validate } from "../schema/validate.ts";
import { sha256, toHex } from "../util/crypto.ts";
import { parseJson, readBody } from "../util/json-body.ts";
import { nearestRegion } from "../util/region.ts";
import { describeRoute } from "./openapi.ts";
import { callerSession } from "./sessions.ts";

const MAX_KEY_LENGTH = 256;

export const generation = new Hono<AppEnv>();

for (const adapter of ADAPTERS) {
  const { summary, schemas } = adapter;
  generation.post(
    adapter.path,
    describeRoute({ summary, header: "Idempotency-Key", ...schemas }),
    (c) => generate(c, adapter),
  );
}

async function generate(c: AppContext, adapter: ApiAdapter): Promise<Response> {
  const body = await readBody(c.req.raw);
  const stored = new ResponseStore(c);
  const fields = validate(adapter.schemas.request, parseJson(body));
  const request = await adapter.toRequest(fields, stored);
  const { session, stream } = request;
  checkScope(c, session);
  checkCombination(request, body.length);
  const key = readIdempotencyKey(c);
  const model = await findModel(c, request.model);
  const seed = request.seed ?? (await deriveSeed(c, session, key));
  const reply = createReply(c, adapter, request, model, seed);
  const cacheKey = request.cacheKey || c.req.header("x-session-affinity") || undefined;
  const jobs = await routeJobs(c, createJobs(c, request, model, seed), { session, cacheKey });
  if (!stream) checkReplyScores(jobs.map((job) => job.generation));
  if (reply.notices) c.header("x-outrider-notice", reply.notices.join(" "));
  if (request.store) return stored.create(reply, jobs[0]!, stream);
  if (session === undefined) return respondWithJobs(c, reply, jobs, stream);

  const digest = toHex(await sha256(body));
  const turnRequest = { job: jobs[0]!, reply: JSON.stringify(reply) };
  const turn = unwrap(await callerSession(c, session).begin(turnRequest, key, digest));
  return respondWithTurn(c, session, turn, stream);
}

/**
 * Picks the seed of a request that has none. With an idempotency key the seed is a hash of that key:
 * nothing is stored outside a session, so a retry gets the same text by getting the same seed.
 */
async function deriveSeed(c: AppContext, session?: string, key?: string): Promise<number> {
  const { requestId, caller } = c.var;
  const digest = await sha256(key ? JSON.stringify([caller.tenant, session, key]) : requestId);
  return new DataView(digest.buffer).getUint32(0) >>> 1;
}

function createReply(
  c: AppContext,
  adapter: ApiAdapter,
  request: GenerationRequest,
  model: ModelInfo,
  seed: number,
): Reply {
  return {
    route: adapter.name,
    id: c.var.requestId.replace("req_", adapter.idPrefix),
    created: Math.floor(Date.now() / 1000),
    model: model.id,
    seed,
    n: request.n,
    includeUsage: request.includeUsage ?? false,
    runningUsage: request.runningUsage,
    trace: request.speculation.trace,
    notices: request.notices?.length ? request.notices : undefined,
    repeated: request.repeated,
  };
}

function createJobs(
  c: AppContext,
  request: GenerationRequest,
  model: ModelInfo,
  seed: number,
): Omit<Job, "affinity">[] {
  const { requestId, caller } = c.var;
  return planGenerations(request, model, caller.tenant, seed).map((generation) => ({
    requestId,
    tenant: caller.tenant,
    region: nearestRegion(c.req.raw),
    model: model.id,
    generation,
    learn: request.speculation.learn,
  }));
}

function readIdempotencyKey(c: AppContext): string | undefined {
  const key = c.req.header("idempotency-key") || undefined;
  if (!key || key.length <= MAX_KEY_LENGTH) return key;
  const message = `Idempotency-Key is over ${MAX_KEY_LENGTH} characters.`;
  throw new OutriderError("invalid_request", message);
}
