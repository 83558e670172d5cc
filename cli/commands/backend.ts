import { readFileSync } from "node:fs";
import { createSecureContext } from "node:tls";
import { Command } from "commander";
import { readSettings } from "../../core/config/settings.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { systemClock } from "../../core/util/clock.ts";
import { logTo } from "../../core/util/log.ts";
import { type LoadedModel, loadModel } from "../../gpu-backend/loader/load-model.ts";
import {
  checkExposure,
  type RunningBackend,
  type ServeOptions,
  startBackend,
} from "../../gpu-backend/server/start-backend.ts";
import { startVllmBackend } from "../../gpu-backend/server/start-vllm-backend.ts";
import { openVllm } from "../../gpu-backend/vllm/open-vllm.ts";
import { defaultThreads } from "../../local/default-threads.ts";
import type { EngineFlags } from "../../local/engine-flags.ts";
import { progressBar } from "../../local/progress.ts";
import { whole, withEngineFlags } from "../options.ts";
import { stopSignal } from "../stop-signal.ts";

interface Flags extends EngineFlags {
  host: string;
  port: number;
  tlsCert?: string;
  tlsKey?: string;
  drainSeconds: number;
}

interface Started {
  model: Pick<LoadedModel, "info" | "runtime" | "crashed" | "close">;
  backend: RunningBackend;
  /** For the log. vLLM has its own. */
  sizes?: { threads: number; kvTokens: number };
}

export function backendCommand(): Command {
  return withEngineFlags(new Command("backend"))
    .option("--host <address>", "beyond loopback, needs OUTRIDER_BACKEND_TOKEN", "127.0.0.1")
    .option("--port <n>", "port for HTTP/2, HTTP/1.1 and WebSocket", whole(0, 65535), 8788)
    .option("--tls-cert <file>", "certificate chain, in PEM")
    .option("--tls-key <file>", "private key, in PEM")
    .option("--drain-seconds <n>", "how long answers may go on after SIGTERM", whole(0, 86_400), 25)
    .action(runBackend);
}

async function runBackend(flags: Flags): Promise<void> {
  // A local stack holds the other end of this channel, and no backend may outlive it.
  if (process.send) process.once("disconnect", () => process.exit(0));
  const token = readSettings(process.env).OUTRIDER_BACKEND_TOKEN;
  const tls = readTls(flags);
  const log = logTo((line) => console.log(line));
  checkExposure({ host: flags.host, token });

  const start = flags.engine === "vllm" ? startBesideVllm : startWithEngine;
  const { model, backend, sizes } = await start(flags, { ...flags, token, tls, log });
  const stopped = stopSignal();
  const { engine, device, toolFormat, notices } = model.runtime;
  for (const notice of notices) log("warn", "engine_notice", { notice });
  log("info", "backend_ready", {
    url: backend.url,
    model: model.info.id,
    engine,
    device,
    toolFormat,
    contextLength: model.info.contextLength,
    ...sizes,
  });
  process.send?.({
    url: backend.url,
    model: model.info.id,
    contextLength: model.info.contextLength,
  });

  await Promise.race([stopped, model.crashed]);
  log("info", "backend_draining");
  await backend.stop(1000 * flags.drainSeconds);
  await model.close();
  process.exit(0);
}

async function startWithEngine(flags: Flags, options: ServeOptions): Promise<Started> {
  const threads = flags.threads ?? defaultThreads(1);
  const model = await loadModel({ ...flags, threads }, progressBar());
  const backend = await startBackend(model, options);
  return { model, backend, sizes: { threads, kvTokens: model.kvTokens } };
}

async function startBesideVllm(flags: Flags, options: ServeOptions): Promise<Started> {
  const apiKey = process.env.VLLM_API_KEY;
  const model = await openVllm(
    { ...flags, log: options.log, apiKey, clock: systemClock },
    progressBar(),
  );
  return { model, backend: await startVllmBackend(model, options) };
}

function readTls({ tlsCert, tlsKey }: Flags): { cert: Buffer; key: Buffer } | undefined {
  if (!tlsCert && !tlsKey) return undefined;
  if (!tlsCert || !tlsKey) throw new Error("Give --tls-cert and --tls-key together.");
  try {
    const tls = { cert: readFileSync(tlsCert), key: readFileSync(tlsKey) };
    createSecureContext(tls);
    return tls;
  } catch (error) {
    throw new Error(`Cannot use the TLS certificate and key: ${errorMessage(error)}`);
  }
}
