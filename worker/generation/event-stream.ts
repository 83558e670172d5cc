/** Sends chunks as server-sent events. Each is rendered only when the client is ready to read it. */

import type { ApiAdapter } from "../apis/adapter.ts";
import type { AppContext } from "../context.ts";
import { reportFailure } from "../util/failure.ts";

/** An SSE comment is sent this often, so that proxies do not close the stream of a queued request. */
const KEEP_ALIVE_MS = 10_000;

/** A place in a session's stream, written `turn-chunk`. Both count from 1. */
export interface EventId {
  turn: number;
  chunk: number;
}

/** The chunks of a response, and the adapter that renders an error among them. */
export interface ChunkStream {
  adapter: ApiAdapter;
  chunks: AsyncIterable<object>;
}

export function parseEventId(text: string): EventId | undefined {
  const [, turn, chunk] = /^(\d{1,9})-(\d{1,9})$/.exec(text) ?? [];
  return turn === undefined ? undefined : { turn: Number(turn), chunk: Number(chunk) };
}

/** Returns the streamed response. With `after`, events have ids, and those up to it are skipped. */
export function eventStream(
  c: AppContext,
  stream: ChunkStream,
  cancel: () => void,
  after?: EventId,
): Response {
  const events = formatEvents(stream, c.var.requestId, after);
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

async function* formatEvents(
  { adapter, chunks }: ChunkStream,
  requestId: string,
  after: EventId | undefined,
): AsyncGenerator<string> {
  const format = (chunk: object): string =>
    `${adapter.namesEvents ? `event: ${Object(chunk).type}\n` : ""}data: ${JSON.stringify(chunk)}\n\n`;
  let count = 0;
  try {
    for await (const chunk of chunks) {
      if (++count <= (after?.chunk ?? 0)) continue;
      yield (after ? `id: ${after.turn}-${count}\n` : "") + format(chunk);
    }
    if (!adapter.namesEvents) yield "data: [DONE]\n\n";
  } catch (error) {
    // The error must be sent as an event: clients treat a stream that just closes as a success.
    yield format(adapter.renderError(reportFailure(error, requestId), count));
  }
}
