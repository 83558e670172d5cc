/**
 * The one recovery path. Whatever breaks (a backend, a link, a Dispatcher, a Session), the reader
 * opens the job again with the tokens that it has, and the seed makes the rest the same.
 */
import { type Clock, sleep } from "../clock.ts";
import { OutriderError } from "../errors.ts";
import type { AnswerEvent, Feed, Progress } from "./answer.ts";

/** How long an answer may go on failing, with no new token, before its client is told. */
export const RECOVERY_MS = 15_000;
const ACK_PERIOD_TOKENS = 96;
const MAX_BACKOFF_MS = 1000;

export interface FollowOptions {
  open(progress: Progress | undefined): Promise<Feed>;
  /** What the reader already has. */
  progress?: Progress;
  clock: Clock;
  /** Aborting ends the iteration, and stops the work. */
  signal: AbortSignal;
  /** False if the source recovers by itself, so that a failure which it reports is final. */
  retriesReported: boolean;
}

export async function* follow(options: FollowOptions): AsyncGenerator<AnswerEvent> {
  const { clock, signal, retriesReported } = options;
  let progress = structuredClone(options.progress);
  let outage: { since: number; attempts: number } | undefined;

  while (!signal.aborted) {
    let failure = new OutriderError("sequence_lost", "The connection to the backend was lost.");
    let isReported = false;
    for await (const event of attempt(progress, options)) {
      if (event.type === "error") {
        [failure, isReported] = [OutriderError.from(event.failure), true];
      } else if (event.type === "commit") {
        progress!.output.push(...event.tokens);
        outage = undefined;
        yield event;
        if (event.finish) return;
      } else if (event.type === "opened" && !progress) {
        progress = { fingerprint: event.fingerprint, prompt: event.prompt, output: [] };
        yield event;
      }
    }
    if (signal.aborted) return;

    // A request that has not begun is refused at once. One that has waits for room.
    const isPassing = progress && (failure.code === "no_backend" || failure.code === "overloaded");
    const mayRetry =
      (failure.code === "sequence_lost" || isPassing) && (retriesReported || !isReported);
    if (!mayRetry) throw failure;
    outage ??= { since: clock.now(), attempts: 0 };
    if (clock.now() - outage.since >= RECOVERY_MS) {
      throw new OutriderError(
        "no_backend",
        `No backend could continue the answer. ${failure.message}`,
      );
    }
    if (outage.attempts++ > 0)
      await sleep(clock, Math.min(MAX_BACKOFF_MS, 25 * 2 ** outage.attempts));
  }
}

/** The events of one feed, acknowledged as they are taken. A broken feed simply ends. */
async function* attempt(
  progress: Progress | undefined,
  { open, signal }: FollowOptions,
): Feed["events"] {
  const feed = await open(progress).catch(() => undefined);
  if (!feed) return;
  let isOver = false;
  let acknowledged = progress?.output.length ?? 0;
  signal.addEventListener("abort", feed.cancel);
  try {
    if (signal.aborted) return;
    for await (const event of feed.events) {
      isOver = event.type === "error" || (event.type === "commit" && event.finish !== undefined);
      yield event;
      if (isOver || signal.aborted) return;
      const position = event.type === "commit" ? event.at + event.tokens.length : 0;
      if (position < acknowledged + ACK_PERIOD_TOKENS) continue;
      acknowledged = position;
      feed.ack(position);
    }
  } catch {
    // The source is gone, and the caller tries another.
  } finally {
    signal.removeEventListener("abort", feed.cancel);
    if (!isOver) feed.cancel();
  }
}
