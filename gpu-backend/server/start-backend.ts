/** Puts a backend together: the model, the step loop and the server. */

import { RUNTIME_FOLDER } from "../../core/modes/draft-model/drafter-files.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { measureChatTail } from "../../core/scheduler/kv-cache/chat-tail.ts";
import { profile } from "../../core/scheduler/profile.ts";
import type { Backend } from "../../core/serving/backend.ts";
import { sleep, systemClock } from "../../core/util/clock.ts";
import type { Log } from "../../core/util/log.ts";
import { isLoopback } from "../../core/util/loopback.ts";
import { Drafter } from "../../wasm/drafter.ts";
import { Heap } from "../../wasm/heap.ts";
import { loadKernel, packagePath } from "../built.ts";
import type { LoadedModel } from "../loader/load-model.ts";
import { SplitServer } from "../modes/staged/split-server.ts";
import { startReplicas } from "../replicas/start-replicas.ts";
import { createBackend } from "./create-backend.ts";
import { LinkServer } from "./link-server.ts";
import { formatUrl, type ListenOptions, listen } from "./listen.ts";

export interface ServeOptions extends ListenOptions {
  token: string | undefined;
  maxRunning: number;
  maxWaiting: number;
  prefillChunk?: number;
  /** The memory for replicas of datastores. With none, datastores stay at the edge. */
  datastoreReplicaMb?: number;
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
  const { log, token, datastoreReplicaMb } = options;
  checkExposure(options);
  const kernel = loadKernel("drafter");
  const drafter = new Drafter(new Heap(kernel));
  const running = datastoreReplicaMb ? startReplicas(kernel, datastoreReplicaMb, log) : undefined;
  const cost = await profile(model, systemClock);
  const backend = createBackend({
    ...options,
    ...model,
    model: model.info,
    clock: systemClock,
    cost,
    chatTail: await measureChatTail(model),
    openDrafting: (subject) => drafter.open(subject),
    replicas: running?.replicas,
    onStepError: (error) => log("error", "step_failed", { problem: errorMessage(error) }),
  });
  const describe = (): object => ({
    ...model.runtime,
    weight_bytes: model.weightBytes,
    kv_tokens: model.kvTokens,
    resident_bytes: process.memoryUsage.rss(),
    peak_resident_bytes: 1024 * process.resourceUsage().maxRSS,
    replicas: backend.replicas?.stats,
    grammar_ms: model.grammars?.busyMs,
    engine_ms: model.engineMs?.(),
  });
  const split = model.split && new SplitServer(model.split, cost, options.maxRunning);
  const server = new LinkServer(backend, {
    token,
    log,
    describe,
    acceptSplit: split?.accept.bind(split),
    files: new Map(model.files).set(RUNTIME_FOLDER, packagePath(`dist/${RUNTIME_FOLDER}`)),
  });
  return serveBackend(backend, server, options, async () => running?.stop());
}

/** Listens for edges. `onStop` is called once the backend has drained and closed. */
export async function serveBackend(
  backend: Backend,
  server: LinkServer,
  options: ServeOptions,
  onStop: () => Promise<void>,
): Promise<RunningBackend> {
  const listener = await listen(options, server).catch((error) => {
    backend.close();
    throw error;
  });
  return {
    url: formatUrl(options.tls ? "https" : "http", options.host, listener.port),
    async stop(drainMs) {
      await backend.drain(drainMs);
      await sleep(systemClock, LINGER_MS);
      backend.close();
      listener.close();
      await onStop();
    },
  };
}
