/** Offers an answer's events as a feed, and takes no more of them than its reader keeps up with. */
import { toFailure } from "../errors.ts";
import { WINDOW_TOKENS } from "../link/frames.ts";
import { Signal } from "../signal.ts";
import type { AnswerEvent, Feed } from "./answer.ts";

/** `read` is the position that the reader starts from. */
export function relay(
  read: number,
  source: (signal: AbortSignal) => AsyncIterable<AnswerEvent>,
): Feed {
  const abort = new AbortController();
  const changed = new Signal();

  async function* events(): Feed["events"] {
    try {
      for await (const event of source(abort.signal)) {
        yield event;
        if (event.type !== "commit" || event.finish) continue;
        while (event.at - read > WINDOW_TOKENS / 2 && !abort.signal.aborted) await changed.wait();
        if (abort.signal.aborted) return;
      }
    } catch (error) {
      yield { type: "error", failure: toFailure(error) };
    }
  }

  return {
    events: events(),
    ack(position) {
      read = Math.max(read, position);
      changed.notify();
    },
    cancel() {
      abort.abort();
      changed.notify();
    },
  };
}
