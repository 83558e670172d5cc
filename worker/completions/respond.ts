/** From the sources of a request's answers to its HTTP response. */
import type { TurnHandle } from "../../durable-objects/session/session.ts";
import type { AppContext } from "../context.ts";
import { openAnswers, type Source, turnSource } from "./answers.ts";
import { type EventId, eventStream } from "./event-stream.ts";
import { type Reply, replyChunks, wholeReply } from "./reply.ts";

export async function respond(
  c: AppContext,
  reply: Reply,
  sources: Source[],
  isStreamed: boolean,
  after?: EventId,
): Promise<Response> {
  const answers = await openAnswers(sources, c.req.raw.signal);
  return isStreamed
    ? eventStream(c, replyChunks(reply, answers), answers.cancel, after)
    : c.json(await wholeReply(reply, answers));
}

/** A stream leaves out the chunks that the client has had already. */
export function respondWithTurn(
  c: AppContext,
  session: string,
  { number, reply }: TurnHandle,
  isStreamed: boolean,
  chunksSeen = 0,
): Promise<Response> {
  const source = turnSource(c.env, c.var.caller.tenant, session, number);
  return respond(c, JSON.parse(reply), [source], isStreamed, { turn: number, chunk: chunksSeen });
}
