/** One answer, from a Dispatcher: within the tenant's limit, carried over failures, and counted. */
import type { AnswerEvent, Job, TokenStream } from "../../core/dispatch/answer.ts";
import { streamWithFailover } from "../../core/dispatch/failover.ts";
import { toFailure } from "../../core/protocol/errors.ts";
import { dispatcherFor } from "../common/directory.ts";
import type { Env } from "../common/env.ts";
import { failoverOptions, receiveTokenStream } from "../common/remote-stream.ts";
import { Account } from "./account.ts";

export async function* generate(
  env: Env,
  job: Job,
  signal: AbortSignal,
  tap = (feed: TokenStream): TokenStream => feed,
): AsyncGenerator<AnswerEvent> {
  const account = await Account.open(env, job);
  const events = streamWithFailover({
    ...failoverOptions("Dispatcher", job.requestId),
    open: async (progress) =>
      tap(
        receiveTokenStream(
          await dispatcherFor(env, job).open({ ...job, progress }, job.streamsScores),
        ),
      ),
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
