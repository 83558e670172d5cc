/** How the worker and a Session use a Dispatcher. */
import type { AnswerEvent, Job, TokenStream } from "../../core/dispatch/answer.ts";
import type { Untagged } from "../../core/dispatch/extensions.ts";
import { streamWithFailover } from "../../core/dispatch/failover.ts";
import { RefusalCache } from "../../core/dispatch/refusal-cache.ts";
import { findUnmet, listRequirements, type Requirement } from "../../core/protocol/capabilities.ts";
import { type Failure, type Outcome, toFailure, unwrap } from "../../core/protocol/errors.ts";
import type { DownFrame, UpFrame } from "../../core/protocol/frames.ts";
import { systemClock } from "../../core/util/clock.ts";
import { chooseDispatcher } from "../common/directory.ts";
import type { Env } from "../common/env.ts";
import { failoverOptions, type Received, receiveTokenStream } from "../common/remote-stream.ts";
import { AnswerUsage } from "../tenant/answer-usage.ts";
import type { OpenOptions } from "./dispatcher.ts";

const refusals = new RefusalCache(systemClock);

/**
 * Streams one answer: within the tenant's limits, reopened after failures, and counted once.
 * A session gives `receiveForDevice`, which takes its device's frames out of each attempt's stream.
 */
export async function* generate(
  env: Env,
  job: Job,
  signal: AbortSignal,
  receiveForDevice?: (remote: Received) => TokenStream,
): AsyncGenerator<AnswerEvent> {
  const admission = refusals.admit(job);
  const usage = new AnswerUsage(env, job);
  const close = (outcome: string, failure?: Failure): void =>
    usage.close(outcome, admission.end(failure));
  // A reader that leaves may never resume this generator, so `finally` is not enough.
  signal.addEventListener("abort", () => close("cancelled"));
  const receive = receiveForDevice ?? receiveTokenStream;
  const options = { needsSlot: true, acceptsDevice: receiveForDevice !== undefined };
  const events = streamWithFailover({
    ...failoverOptions("Dispatcher", job.requestId),
    open: async (progress) => receive(await openAttempt(env, { ...job, progress }, options)),
    progress: job.progress,
    signal,
    retriesReported: true,
  });
  try {
    for await (const event of events) {
      usage.metrics.record(event);
      if (event.type === "commit" && event.finish) close(event.finish.reason);
      yield event;
    }
  } catch (error) {
    const failure = toFailure(error);
    close(failure.code, failure);
    throw error;
  } finally {
    close("cancelled");
  }
}

async function openAttempt(env: Env, job: Job, options: OpenOptions): Promise<Received> {
  const remote = await chooseDispatcher(env, job).open(job, job.streamsScores, options);
  // With no capabilities, this finds the first requirement that release 0.1 cannot meet.
  if (remote.checksCapabilities || !findUnmet(listRequirements(job.generation))) return remote;
  // A Dispatcher of release 0.1 would drop what it does not know. A deploy is about to replace it.
  receiveTokenStream(remote).cancel();
  throw Object.assign(new Error("The Dispatcher is of an earlier release."), { retryable: true });
}

export interface CallTarget extends Pick<Job, "model" | "region" | "requestId"> {
  /** What the backend must be able to do. If none can, the call is refused by name. */
  requirements?: Requirement[];
  /** Whose limit on pending calls it counts against. */
  tenant?: string;
}

/** Sends a frame that gets one reply to a backend of the model. An `error` reply is thrown. */
export async function callBackend(
  env: Env,
  { model, region, requestId, requirements, tenant }: CallTarget,
  frame: Untagged<UpFrame>,
): Promise<DownFrame> {
  const dispatcher = chooseDispatcher(env, { model, region, affinity: requestId });
  // The RPC types widen tuples to arrays.
  return unwrap(
    (await dispatcher.call({ model, requirements }, frame, tenant)) as Outcome<DownFrame>,
  );
}
