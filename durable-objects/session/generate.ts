/** One answer, from a Dispatcher: within the tenant's limit, carried over failures, and counted. */
import type { AnswerEvent, Feed, Job } from "../../core/edge/answer.ts";
import { follow } from "../../core/edge/follow.ts";
import { toFailure } from "../../core/errors.ts";
import { dispatcherFor } from "../directory.ts";
import type { Env } from "../env.ts";
import { followingOptions, receiveFeed } from "../remote-feed.ts";
import { Account } from "./account.ts";

export async function* generate(
  env: Env,
  job: Job,
  signal: AbortSignal,
  tap = (feed: Feed): Feed => feed,
): AsyncGenerator<AnswerEvent> {
  const account = await Account.open(env, job);
  const events = follow({
    ...followingOptions("Dispatcher", job.requestId),
    open: async (progress) =>
      tap(receiveFeed(await dispatcherFor(env, job).open({ ...job, progress }, job.streamsScores))),
    progress: job.progress,
    signal,
    retriesReported: true,
  });
  try {
    for await (const event of events) {
      account.meter.see(event);
      // The slot is free before the client can ask for it again.
      if (event.type === "commit" && event.finish) await account.close(event.finish.reason);
      yield event;
    }
  } catch (error) {
    await account.close(toFailure(error).code);
    throw error;
  } finally {
    await account.close("cancelled");
  }
}
