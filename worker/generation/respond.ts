/** From the sources of a request's answers to its HTTP response. */
import type { Job } from "../../core/dispatch/answer.ts";
import type { TurnHandle } from "../../durable-objects/session/session.ts";
import type { Reply } from "../apis/adapter.ts";
import { getAdapter } from "../apis/registry.ts";
import type { AppContext } from "../context.ts";
import { type Answers, jobSource, openAnswers, turnSource } from "./answers.ts";
import { type EventId, eventStream } from "./event-stream.ts";
import { checkReplyScores } from "./reply-limits.ts";
import { wholeReply } from "./whole-reply.ts";

export async function respondWithJobs(
  c: AppContext,
  reply: Reply,
  jobs: Job[],
  isStreamed: boolean,
): Promise<Response> {
  const sources = jobs.map((job) => jobSource(c.env, job));
  const answers = await openAnswers(sources, c.req.raw.signal, c.var.requestId);
  try {
    // Only now is it known how many tokens an echo has.
    const generations = jobs.map((job) => job.generation);
    if (!isStreamed) checkReplyScores(generations, answers.promptLengths);
  } catch (error) {
    answers.cancel();
    throw error;
  }
  return respond(c, reply, answers, isStreamed);
}

/** A stream leaves out the chunks that the client has had already. */
export async function respondWithTurn(
  c: AppContext,
  session: string,
  turn: TurnHandle,
  isStreamed: boolean,
  chunksSeen = 0,
): Promise<Response> {
  const after = { turn: turn.number, chunk: chunksSeen };
  return respond(c, JSON.parse(turn.reply), await openTurn(c, session, turn), isStreamed, after);
}

export function openTurn(c: AppContext, session: string, turn: TurnHandle): Promise<Answers> {
  const source = turnSource(c.env, c.var.caller.tenant, session, turn.number);
  return openAnswers([source], c.req.raw.signal, c.var.requestId);
}

export async function respond(
  c: AppContext,
  reply: Reply,
  answers: Answers,
  isStreamed: boolean,
  after?: EventId,
): Promise<Response> {
  if (!isStreamed)
    return c.body(await wholeReply(reply, answers), 200, { "content-type": "application/json" });
  const adapter = getAdapter(reply.route);
  const chunks = adapter.renderStream(reply, answers);
  return eventStream(c, { adapter, chunks }, answers.cancel, after);
}
