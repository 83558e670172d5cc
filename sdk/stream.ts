import { APIError, ConnectionError } from "./errors.ts";
import { readEvents } from "./events.ts";
import { backOff, type Call, type Http } from "./http.ts";

/**
 * Yields a response's chunks, and either reaches the end of the stream or throws. In a session, a broken
 * stream is resumed from its last event. Outside one, it is retried only if no chunk has arrived yet.
 */
export async function* streamChunks<Chunk>(
  http: Http,
  first: Call,
  session: string | undefined,
): AsyncGenerator<Chunk> {
  const { signal } = first;
  let call = first;
  for (let failures = 0; ; failures++) {
    const response = await http.send(call, (response) => response);
    let cause: unknown;
    let hasChunks = false;
    try {
      for await (const { id, data } of readEvents(response.body!)) {
        signal?.throwIfAborted();
        if (data === "[DONE]") return;
        const chunk = JSON.parse(data);
        if (chunk.error) throw new APIError(chunk, response);
        [hasChunks, failures] = [true, 0];
        if (session) call = { ...resumeCall(session, id), signal };
        yield chunk;
      }
    } catch (error) {
      if (error instanceof APIError) throw error;
      cause = error;
    }
    signal?.throwIfAborted();
    if ((hasChunks && !session) || failures >= http.maxRetries) {
      throw new ConnectionError("The stream ended before the answer did.", { cause });
    }
    await backOff(failures, signal);
  }
}

export function sessionPath(session: string): string {
  return `/sessions/${encodeURIComponent(session)}`;
}

export function resumeCall(session: string, lastEventId: string | undefined): Call {
  return { method: "GET", path: `${sessionPath(session)}/stream`, lastEventId };
}
