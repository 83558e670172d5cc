/** A request's answers, one for each choice, read side by side. */
import type { AnswerEvent, Job } from "../../core/dispatch/answer.ts";
import { streamWithFailover } from "../../core/dispatch/failover.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import { Notifier } from "../../core/util/notifier.ts";
import { getSession } from "../../durable-objects/common/directory.ts";
import type { Env } from "../../durable-objects/common/env.ts";
import { failoverOptions, receiveTokenStream } from "../../durable-objects/common/remote-stream.ts";
import { generate } from "../../durable-objects/dispatcher/client.ts";
import type { OutputEvent, Outputs } from "../apis/adapter.ts";

/** Starts to stream one answer. Aborting the signal ends it. */
export type Source = (signal: AbortSignal, requestId: string) => AsyncGenerator<AnswerEvent>;

export interface Answers extends Outputs {
  cancel(): void;
}

type Opened = Extract<AnswerEvent, { type: "opened" }>;

/** An answer outside a session, read straight from a Dispatcher. */
export function jobSource(env: Env, job: Job): Source {
  return (signal) => generate(env, { ...job, streamsScores: true }, signal);
}

/** A stored turn. Its Session recovers from lost backends, so only a lost Session is retried here. */
export function turnSource(env: Env, tenant: string, session: string, turn: number): Source {
  return (signal, requestId) =>
    streamWithFailover({
      ...failoverOptions("Session", requestId),
      open: async (progress) =>
        receiveTokenStream(
          await getSession(env, tenant, session).watch(turn, progress?.output.length ?? 0),
        ),
      signal,
      retriesReported: false,
    });
}

/** Resolves once every answer is accepted, so that a refusal can still be an HTTP status. */
export async function openAnswers(
  sources: Source[],
  clientLeft: AbortSignal,
  requestId: string,
): Promise<Answers> {
  const abort = new AbortController();
  const cancel = (): void => abort.abort();
  const signal = AbortSignal.any([abort.signal, clientLeft]);
  const streams = sources.map((start) => start(signal, requestId));
  try {
    const firsts = await Promise.all(streams.map((stream) => stream.next()));
    if (signal.aborted) throw clientGone();
    const opened = firsts.map(({ value }) => value as Opened);
    return {
      fingerprint: opened[0]!.fingerprint,
      promptLengths: opened.map(({ prompt }) => prompt.length),
      events: merge(streams as AsyncGenerator<OutputEvent>[], signal, cancel),
      cancel,
    };
  } catch (error) {
    cancel();
    throw error;
  }
}

/** Takes one event ahead from each stream and no more, so a slow reader slows them all. */
async function* merge<T>(
  streams: AsyncGenerator<T>[],
  signal: AbortSignal,
  cancel: () => void,
): AsyncGenerator<[number, T]> {
  const settled: [number, Promise<IteratorResult<T>>][] = [];
  const changed = new Notifier();
  const pull = (index: number): void => {
    const next = streams[index]!.next();
    const report = (): void => {
      settled.push([index, next]);
      changed.notify();
    };
    next.then(report, report);
  };
  try {
    for (const index of streams.keys()) pull(index);
    for (let open = streams.length; open > 0; ) {
      while (settled.length === 0) await changed.wait();
      const [index, next] = settled.shift()!;
      const { done, value } = await next;
      if (signal.aborted) throw clientGone();
      if (done) {
        open--;
      } else {
        pull(index);
        yield [index, value];
      }
    }
  } finally {
    cancel();
  }
}

/** An answer that was cut short must never pass for a whole one. */
function clientGone(): OutriderError {
  return new OutriderError("invalid_request", "The client closed the request.");
}
