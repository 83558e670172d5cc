import type { Outputs, Reply } from "../apis/adapter.ts";
import { getAdapter } from "../apis/registry.ts";
import type { ChunkStream } from "./event-stream.ts";

export type { Reply };

/** Renders outputs as chunks, in the format of the API that the reply names. */
export function replyChunks(reply: Reply, outputs: Outputs): ChunkStream {
  const adapter = getAdapter(reply.route);
  return { adapter, chunks: adapter.renderStream(reply, outputs) };
}
