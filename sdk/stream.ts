/** A stream of chunks that either reaches its end or throws. In a session it resumes by itself. */
import { APIError, ConnectionError } from "./errors.ts";
import { readEvents } from "./events.ts";
import { backOff, type Call, type Http } from "./http.ts";

export async function* streamOf<Chunk>(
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
        if (session) call = { ...resumption(session, id), signal };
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

export function resumption(session: string, lastEventId: string | undefined): Call {
  return { method: "GET", path: `${sessionPath(session)}/stream`, lastEventId };
}
