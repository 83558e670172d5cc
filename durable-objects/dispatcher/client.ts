/** How the worker and a Session use a Dispatcher. */
import type { AnswerEvent, Job, TokenStream } from "../../core/dispatch/answer.ts";
import type { Untagged } from "../../core/dispatch/extensions.ts";
import { streamWithFailover } from "../../core/dispatch/failover.ts";
import type { Requirement } from "../../core/protocol/capabilities.ts";
import { type Outcome, toFailure, unwrap } from "../../core/protocol/errors.ts";
import type { DownFrame, UpFrame } from "../../core/protocol/frames.ts";
import { chooseDispatcher } from "../common/directory.ts";
import type { Env } from "../common/env.ts";
import { failoverOptions, type Received, receiveTokenStream } from "../common/remote-stream.ts";
import { AnswerUsage } from "../tenant/answer-usage.ts";

/**
 * Streams one answer: within the tenant's limits, reopened after failures, and counted once.
 * `receive` turns each attempt's reply into its stream.
 */
export async function* generate(
  env: Env,
  job: Job,
  signal: AbortSignal,
  receive: (remote: Received) => TokenStream = receiveTokenStream,
): AsyncGenerator<AnswerEvent> {
  const usage = await AnswerUsage.open(env, job);
  // A reader that leaves may never resume this generator, so `finally` is not enough.
  signal.addEventListener("abort", () => void usage.close("cancelled"));
  const events = streamWithFailover({
    ...failoverOptions("Dispatcher", job.requestId),
    open: async (progress) =>
      receive(await chooseDispatcher(env, job).open({ ...job, progress }, job.streamsScores)),
    progress: job.progress,
    signal,
    retriesReported: true,
  });
  try {
    for await (const event of events) {
      usage.metrics.record(event);
      // The slot is free before the client can ask for it again.
      if (event.type === "commit" && event.finish) await usage.close(event.finish.reason);
      yield event;
    }
  } catch (error) {
    await usage.close(toFailure(error).code);
    throw error;
  } finally {
    await usage.close("cancelled");
  }
}

export interface CallTarget extends Pick<Job, "model" | "region" | "requestId"> {
  /** What the backend must be able to do. If none can, the call is refused by name. */
  requirements?: Requirement[];
}

/** Sends a frame that gets one reply to a backend of the model. An `error` reply is thrown. */
export async function callBackend(
  env: Env,
  { model, region, requestId, requirements }: CallTarget,
  frame: Untagged<UpFrame>,
): Promise<DownFrame> {
  const dispatcher = chooseDispatcher(env, { model, region, affinity: requestId });
  // The RPC types widen tuples to arrays.
  return unwrap((await dispatcher.call({ model, requirements }, frame)) as Outcome<DownFrame>);
}
