/** The whole system on one machine: backends in processes of their own, and the edge in workerd. */

import { readSettings, usesKeys } from "../core/config/settings.ts";
import { isLoopback } from "../core/util/loopback.ts";
import { prepareModel } from "../gpu-backend/loader/prepare-model.ts";
import { defaultThreads } from "./default-threads.ts";
import { checkPort, type Edge, type EdgeOptions, startEdge } from "./edge.ts";
import type { EngineFlags, LinkFlag } from "./engine-flags.ts";
import { type LocalBackend, startLocalBackend } from "./local-backend.ts";
import { progressBar } from "./progress.ts";
import { startTcpRelay } from "./tcp-relay.ts";

export interface StackOptions extends EngineFlags, EdgeOptions, LinkFlag {
  /** How many to start. */
  backends?: number;
  /** Those that are running already. */
  backend?: string[];
  linkDelayMs: number;
}

export interface Stack extends Edge {
  /** These two are known if a backend was started here. */
  model: string | undefined;
  contextLength: number | undefined;
  backends: LocalBackend[];
}

export async function startStack(options: StackOptions): Promise<Stack> {
  const { host, linkDelayMs, variables } = options;
  const settings = readSettings(variables);
  if (!usesKeys(settings) && !isLoopback(host)) {
    throw new Error(`Set OUTRIDER_API_KEYS before listening on ${host}.`);
  }
  await checkPort(options);
  const running = options.backend ?? settings.OUTRIDER_BACKENDS;
  const count = options.backends ?? (running.length > 0 || settings.OUTRIDER_POOL_URL ? 0 : 1);

  await using parts = new AsyncDisposableStack();
  const keep = <T extends { stop(): Promise<void> }>(part: T): T => parts.adopt(part, part.stop);
  const isPrepared = options.engine !== "vllm";
  if (count > 0 && isPrepared) await prepareModel(options, progressBar());
  // One at a time, because each measures its step cost as it starts.
  const threads = options.threads ?? (isPrepared ? defaultThreads(count) : undefined);
  const backends: LocalBackend[] = [];
  while (backends.length < count)
    backends.push(keep(await startLocalBackend({ ...options, threads, isPrepared })));

  const own = backends.map(({ url }) => url.replace("http", options.link ?? "http"));
  const urls: string[] = [];
  for (const url of [...running, ...own]) {
    urls.push(
      linkDelayMs > 0 ? keep(await startTcpRelay(url, { roundTripMs: linkDelayMs })).url : url,
    );
  }
  const edge = keep(
    await startEdge({ ...options, variables: { ...variables, OUTRIDER_BACKENDS: urls.join() } }),
  );
  // This opens the links, so that the first request does not have to.
  await (await fetch(`${edge.url}/healthz`)).text();

  const started = parts.move();
  return {
    ...edge,
    model: backends[0]?.model,
    contextLength: backends[0]?.contextLength,
    backends,
    stop: () => started.disposeAsync(),
  };
}
