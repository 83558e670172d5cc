/** Turns an answer's events into a `TokenStream` that stays at most half a window ahead of its reader. */
import { toFailure } from "../protocol/errors.ts";
import { ECHO_WINDOW_PIECES, WINDOW_TOKENS } from "../protocol/frames.ts";
import { Notifier } from "../util/notifier.ts";
import type { AnswerEvent, TokenStream } from "./answer.ts";

/** `ackedLength` is the position that the reader starts from. */
export function withBackpressure(
  ackedLength: number,
  source: (signal: AbortSignal) => AsyncIterable<AnswerEvent>,
): TokenStream {
  const abort = new AbortController();
  const changed = new Notifier();
  let window = WINDOW_TOKENS;
  let ackedEcho = 0;

  function isAhead(event: AnswerEvent): boolean {
    if (event.type === "echo")
      return event.at - ackedEcho >= (ECHO_WINDOW_PIECES / 2) * event.logprobs.length;
    return event.type === "commit" && !event.finish && event.at - ackedLength > window / 2;
  }

  async function* events(): TokenStream["events"] {
    try {
      for await (const event of source(abort.signal)) {
        yield event;
        if (event.type === "opened") window = event.window ?? window;
        while (isAhead(event) && !abort.signal.aborted) await changed.wait();
        if (abort.signal.aborted) return;
      }
    } catch (error) {
      yield { type: "error", failure: toFailure(error) };
    }
  }

  return {
    events: events(),
    ack(position, echoed = 0) {
      ackedEcho = Math.max(ackedEcho, echoed);
      ackedLength = Math.max(ackedLength, position);
      changed.notify();
    },
    cancel() {
      abort.abort();
      changed.notify();
    },
  };
}
