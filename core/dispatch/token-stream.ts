/** Offers an answer's events as a feed, and takes no more of them than its reader keeps up with. */
import { toFailure } from "../protocol/errors.ts";
import { ECHO_WINDOW_PIECES, WINDOW_TOKENS } from "../protocol/frames.ts";
import { Notifier } from "../util/notifier.ts";
import type { AnswerEvent, TokenStream } from "./answer.ts";

/** `read` is the position that the reader starts from. */
export function relay(
  read: number,
  source: (signal: AbortSignal) => AsyncIterable<AnswerEvent>,
): TokenStream {
  const abort = new AbortController();
  const changed = new Notifier();
  let window = WINDOW_TOKENS;
  let echoRead = 0;

  function isAhead(event: AnswerEvent): boolean {
    if (event.type === "echo")
      return event.at - echoRead >= (ECHO_WINDOW_PIECES / 2) * event.logprobs.length;
    return event.type === "commit" && !event.finish && event.at - read > window / 2;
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
      echoRead = Math.max(echoRead, echoed);
      read = Math.max(read, position);
      changed.notify();
    },
    cancel() {
      abort.abort();
      changed.notify();
    },
  };
}
