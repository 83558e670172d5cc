/** Puts a backend together: the model, the step loop and the server. */
import { Backend } from "../core/backend/backend.ts";
import { sleep, systemClock } from "../core/clock.ts";
import { profile } from "../core/control/profile.ts";
import { messageOf } from "../core/errors.ts";
import type { Log } from "../core/log.ts";
import { isLoopback } from "../core/loopback.ts";
import { Drafter } from "../wasm/drafter.ts";
import { Heap } from "../wasm/heap.ts";
import { loadKernel } from "./built.ts";
import type { LoadedModel } from "./load-model.ts";
import { LinkServer } from "./server/link-server.ts";
import { type ListenOptions, listen, urlOf } from "./server/listen.ts";

export interface ServeOptions extends ListenOptions {
  token: string | undefined;
  maxRunning: number;
  maxWaiting: number;
  prefillChunk?: number;
  log: Log;
}

export interface RunningBackend {
  url: string;
  /** Lets answers finish for up to `drainMs`. The edge moves the rest to other backends. */
  stop(drainMs: number): Promise<void>;
}

/** Lets the last frames leave before the sockets close. */
const LINGER_MS = 100;

export function checkExposure({ host, token }: Pick<ServeOptions, "host" | "token">): void {
  if (token || isLoopback(host)) return;
  throw new Error(`Set OUTRIDER_BACKEND_TOKEN before listening on ${host}.`);
}

export async function startBackend(
  model: LoadedModel,
  options: ServeOptions,
): Promise<RunningBackend> {
  const { log, token, host } = options;
  checkExposure(options);
  const drafter = new Drafter(new Heap(loadKernel("drafter")));
  const backend = new Backend({
    ...options,
    ...model,
    model: model.info,
    clock: systemClock,
    cost: await profile(model, systemClock),
    openDrafting: (subject) => drafter.open(subject),
    onStepError: (error) => log("error", "step_failed", { problem: messageOf(error) }),
  });
  const describe = (): object => ({
    ...model.runtime,
    weight_bytes: model.weightBytes,
    kv_tokens: model.kvTokens,
    resident_bytes: process.memoryUsage.rss(),
  });
  const listener = await listen(options, new LinkServer(backend, token, log, describe)).catch(
    (error) => {
      backend.close();
      throw error;
    },
  );
  return {
    url: urlOf(options.tls ? "https" : "http", host, listener.port),
    async stop(drainMs) {
      await backend.drain(drainMs);
      await sleep(systemClock, LINGER_MS);
      backend.close();
      listener.close();
    },
  };
}
