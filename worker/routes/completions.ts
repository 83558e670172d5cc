/** The two completion routes. They differ only in their schema, and in how the reply is worded. */
import { Hono } from "hono";
import type { z } from "zod";
import type { Job } from "../../core/dispatch/answer.ts";
import { OutriderError, unwrap } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import type { Input } from "../../core/protocol/generation.ts";
import { hashString } from "../../core/util/hash.ts";
import { checkScope } from "../access/authenticate.ts";
import { findModel } from "../catalog.ts";
import { type AnyRequest, checkCombination, planGenerations } from "../completions/plan.ts";
import type { Reply } from "../completions/reply.ts";
import { checkReplyScores } from "../completions/reply-limits.ts";
import { respondWithJobs, respondWithTurn } from "../completions/respond.ts";
import type { AppContext, AppEnv } from "../context.ts";
import { sha256, toHex } from "../crypto.ts";
import { parseJson, readBody } from "../json-body.ts";
import { nearestRegion } from "../region.ts";
import { chatRequest, completionRequest } from "../schema/requests.ts";
import { validate } from "../schema/validate.ts";
import { callerSession } from "./sessions.ts";

const MAX_KEY_LENGTH = 256;
/** Prompts that agree this far are sent to one backend, for its prefix cache. */
const AFFINITY_LENGTH = 128;

export const completions = new Hono<AppEnv>()
  .post("/completions", (c) => complete(c, completionRequest))
  .post("/chat/completions", (c) => complete(c, chatRequest));

async function complete(c: AppContext, schema: z.ZodType<AnyRequest>): Promise<Response> {
  const body = await readBody(c.req.raw);
  const request = validate(schema, parseJson(body));
  const { session, stream } = request;
  checkScope(c, session);
  checkCombination(request, body.length);
  const key = idempotencyKeyOf(c);
  const model = await findModel(c, request.model);
  const reply = await replyTo(c, request, model, key);
  const jobs = jobsOf(c, request, model, reply.seed);
  if (!stream) checkReplyScores(jobs.map((job) => job.generation));
  if (session === undefined) return respondWithJobs(c, reply, jobs, stream);

  const digest = toHex(await sha256(body));
  const turn = unwrap(
    await callerSession(c, session).begin(
      { job: jobs[0]!, reply: JSON.stringify(reply) },
      key,
      digest,
    ),
  );
  return respondWithTurn(c, session, turn, stream);
}

async function replyTo(
  c: AppContext,
  request: AnyRequest,
  model: ModelInfo,
  key?: string,
): Promise<Reply> {
  const isChat = "messages" in request;
  const { requestId, caller } = c.var;
  // Outside a session nothing is stored, so a retry gets the same text by getting the same seed.
  const chance = await sha256(
    key ? JSON.stringify([caller.tenant, request.session, key]) : requestId,
  );
  return {
    route: isChat ? "chat" : "text",
    id: requestId.replace("req_", isChat ? "chatcmpl-" : "cmpl-"),
    created: Math.floor(Date.now() / 1000),
    model: model.id,
    seed: request.seed ?? new DataView(chance.buffer).getUint32(0) >>> 1,
    n: request.n,
    includeUsage: request.stream_options.include_usage,
    runningUsage: request.stream_options.continuous_usage_stats,
    trace: request.speculation.trace,
  };
}

function jobsOf(c: AppContext, request: AnyRequest, model: ModelInfo, seed: number): Job[] {
  const { requestId, caller } = c.var;
  return planGenerations(request, model, caller.tenant, seed).map((generation) => ({
    requestId,
    tenant: caller.tenant,
    region: nearestRegion(c.req.raw),
    model: model.id,
    generation,
    learn: request.speculation.learn,
    affinity: String(
      hashString(generation.cacheScope + (request.session ?? startOf(generation.input))),
    ),
  }));
}

function startOf(input: Input): string {
  if ("tokens" in input) return String(input.tokens.slice(0, AFFINITY_LENGTH / 4));
  return ("text" in input ? input.text : input.messages[0]!.content).slice(0, AFFINITY_LENGTH);
}

function idempotencyKeyOf(c: AppContext): string | undefined {
  const key = c.req.header("idempotency-key") || undefined;
  if (!key || key.length <= MAX_KEY_LENGTH) return key;
  const message = `Idempotency-Key is over ${MAX_KEY_LENGTH} characters.`;
  throw new OutriderError("invalid_request", message);
}
