/**
 * The one recovery path. Whatever breaks (a backend, a link, a Dispatcher, a Session), the reader
 * opens the job again with the tokens that it has, and the seed makes the rest the same.
 */

import {
  errorMessage,
  isOverloaded,
  isRetryable,
  OutriderError,
  toFailure,
} from "../protocol/errors.ts";
import { WINDOW_TOKENS } from "../protocol/frames.ts";
import { type Clock, sleep } from "../util/clock.ts";
import type { AnswerEvent, OutcomeEvent, Progress, TokenStream } from "./answer.ts";

/** How long an answer may go on failing, with no new token, before its client is told. */
export const RECOVERY_MS = 15_000;
const ACKS_PER_WINDOW = 4;
const FIRST_BACKOFF_MS = 50;
const MAX_BACKOFF_MS = 1000;

export interface FailoverOptions {
  open(progress: Progress | undefined): Promise<TokenStream>;
  /** What the reader already has. */
  progress?: Progress;
  clock: Clock;
  /** Jitters the delays, so that the answers of a restarted object do not all return at once. */
  random?(): number;
  /** Aborting ends the iteration, and stops the work. */
  signal: AbortSignal;
  /** False if the source recovers by itself, so that a failure which it reports is final. */
  retriesReported: boolean;
  /** Told why each attempt failed, in words for the log. */
  onFailure?(problem: string, willRetry: boolean): void;
}

/** An event of a stream, or what the stream threw. */
type AttemptEvent = OutcomeEvent | { type: "thrown"; error: unknown };

export async function* streamWithFailover(options: FailoverOptions): AsyncGenerator<AnswerEvent> {
  const { clock, signal, retriesReported, random = () => 1, onFailure } = options;
  let progress = structuredClone(options.progress);
  let echoed = 0;
  let outage: { since: number; attempts: number } | undefined;

  while (!signal.aborted) {
    let error: unknown = Object.assign(new Error("The stream ended early."), { retryable: true });
    let isReported = false;
    for await (const event of attempt(progress, options)) {
      if (event.type === "thrown") {
        error = event.error;
      } else if (event.type === "error") {
        [error, isReported] = [OutriderError.from(event.failure), true];
      } else if (event.type === "opened" && !progress) {
        progress = { fingerprint: event.fingerprint, prompt: event.prompt, output: [] };
        yield event;
      } else if (event.type === "echo") {
        // A prompt that is opened again is scored from its start.
        const logprobs = event.logprobs.slice(Math.max(0, echoed - event.at));
        if (logprobs.length === 0) continue;
        outage = undefined;
        yield { type: "echo", at: echoed, text: echoed === 0 ? event.text : "", logprobs };
        echoed += logprobs.length;
      } else if (event.type === "commit") {
        progress!.output.push(...event.tokens);
        outage = undefined;
        // A backend of release 0.1 gives the whole echo at once, whatever another has sent of it.
        const rest = echoed > 0 ? event.echo?.logprobs?.slice(echoed) : undefined;
        if (rest?.length) yield { type: "echo", at: echoed, text: "", logprobs: rest };
        yield rest ? { ...event, echo: undefined } : event;
        if (event.finish) return;
      }
    }
    if (signal.aborted) return;

    const mayRetry = isReported
      ? retriesReported && isTransient(error as OutriderError, progress !== undefined)
      : isRetryable(error);
    outage ??= { since: clock.now(), attempts: 0 };
    const willRetry = mayRetry && clock.now() - outage.since < RECOVERY_MS;
    if (mayRetry || !isReported) onFailure?.(errorMessage(error), willRetry);
    if (!mayRetry) throw isOverloaded(error) ? OutriderError.from(toFailure(error)) : error;
    if (!willRetry) throw describeOutage(error, isReported);

    // After a lost backend the first retry has no delay, since it goes to another backend.
    const backoffMs = Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** outage.attempts);
    if (outage.attempts++ > 0 || !isReported) await sleep(clock, (backoffMs * (1 + random())) / 2);
  }
}

/** With no room in the pool, a new request is refused at once, but one that has begun is retried. */
function isTransient({ code }: OutriderError, hasBegun: boolean): boolean {
  return code === "sequence_lost" || (hasBegun && (code === "no_backend" || code === "overloaded"));
}

function describeOutage(error: unknown, isReported: boolean): OutriderError {
  return isReported
    ? new OutriderError(
        "no_backend",
        `No backend could continue the answer. ${errorMessage(error)}`,
      )
    : new OutriderError("sequence_lost", "The edge could not reach one of its objects. Try again.");
}

/** The events of one stream, acknowledged as they are taken. */
async function* attempt(
  progress: Progress | undefined,
  { open, signal }: FailoverOptions,
): AsyncGenerator<AttemptEvent> {
  let stream: TokenStream;
  try {
    stream = await open(progress);
  } catch (error) {
    return yield { type: "thrown", error };
  }
  let isOver = false;
  let acknowledged = progress?.output.length ?? 0;
  let window = WINDOW_TOKENS;
  signal.addEventListener("abort", stream.cancel);
  try {
    if (signal.aborted) return;
    for await (const event of stream.events) {
      isOver = event.type === "error" || (event.type === "commit" && event.finish !== undefined);
      yield event;
      if (isOver || signal.aborted) return;
      if (event.type === "opened") window = event.window ?? WINDOW_TOKENS;
      if (event.type === "echo") stream.ack(acknowledged, event.at + event.logprobs.length);
      const position = event.type === "commit" ? event.at + event.tokens.length : 0;
      if (position < acknowledged + window / ACKS_PER_WINDOW) continue;
      acknowledged = position;
      stream.ack(position);
    }
  } catch (error) {
    yield { type: "thrown", error };
  } finally {
    signal.removeEventListener("abort", stream.cancel);
    if (!isOver) stream.cancel();
  }
}
