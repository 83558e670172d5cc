/** Chunks as server-sent events. Each is made only when the client is ready for it. */
import type { AppContext } from "../context.ts";
import { errorBody } from "../error-response.ts";

/** A comment this often keeps proxies from closing a stream that waits in a queue. */
const KEEP_ALIVE_MS = 10_000;

/** A place in a session's stream, written `turn-chunk`. Both count from 1. */
export interface EventId {
  turn: number;
  chunk: number;
}

export function parseEventId(text: string): EventId | undefined {
  const [, turn, chunk] = /^(\d{1,9})-(\d{1,9})$/.exec(text) ?? [];
  return turn === undefined ? undefined : { turn: Number(turn), chunk: Number(chunk) };
}

/** With `after`, events have ids, and those up to it are left out. */
export function eventStream(
  c: AppContext,
  chunks: AsyncIterable<object>,
  cancel: () => void,
  after?: EventId,
): Response {
  const events = readEvents(chunks, c.var.requestId, after);
  const encoder = new TextEncoder();
  let timer: number | null = null;
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      timer = setInterval(() => controller.enqueue(encoder.encode(":\n\n")), KEEP_ALIVE_MS);
      const { done, value } = await events.next();
      clearInterval(timer);
      if (done) controller.close();
      else controller.enqueue(encoder.encode(value));
    },
    cancel() {
      clearInterval(timer);
      cancel();
    },
  });
  return c.body(body, 200, {
    "content-type": "text/event-stream; charset=utf-8",
    "cache-control": "no-store, no-transform",
    "x-accel-buffering": "no",
  });
}

async function* readEvents(
  chunks: AsyncIterable<object>,
  requestId: string,
  after: EventId | undefined,
): AsyncGenerator<string> {
  let count = 0;
  try {
    for await (const chunk of chunks) {
      if (++count <= (after?.chunk ?? 0)) continue;
      yield `${after ? `id: ${after.turn}-${count}\n` : ""}data: ${JSON.stringify(chunk)}\n\n`;
    }
    yield "data: [DONE]\n\n";
  } catch (error) {
    // Clients take a stream that merely closes for a success.
    yield `data: ${JSON.stringify(errorBody(error, requestId))}\n\n`;
  }
}
