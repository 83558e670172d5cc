/** Ties one attempt at an answer to a slot within its tenant's concurrency limit. */
import type { Job, TokenStream } from "../dispatch/answer.ts";
import type { TenantLease } from "./tenant-lease.ts";

/** Opens the stream if the tenant has room, and frees the slot when it ends or is cancelled. */
export async function admitAnswer<S extends TokenStream<{ type: string }>>(
  lease: TenantLease,
  { requestId, progress }: Job,
  open: () => Promise<S>,
): Promise<S | undefined> {
  if (!(await lease.acquire(requestId, progress !== undefined))) return undefined;
  let released: Promise<void> | undefined;
  const release = (): Promise<void> => (released ??= lease.release(requestId));
  const stream = await open().catch(async (error) => {
    await release();
    throw error;
  });

  async function* events(): S["events"] {
    try {
      for await (const event of stream.events) {
        // The slot is free before the client can ask for it again.
        if (event.type === "error" || ("finish" in event && event.finish)) await release();
        yield event;
      }
    } finally {
      await release();
    }
  }
  return { ...stream, events: events() };
}
