import { readFileSync } from "node:fs";
import { createSecureContext } from "node:tls";
import { Command } from "commander";
import { readSettings } from "../../core/config/settings.ts";
import { errorMessage } from "../../core/protocol/errors.ts";
import { logTo } from "../../core/util/log.ts";
import { loadModel } from "../../gpu-backend/loader/load-model.ts";
import { checkExposure, startBackend } from "../../gpu-backend/server/start-backend.ts";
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

  const threads = flags.threads ?? defaultThreads(1);
  const model = await loadModel({ ...flags, threads }, progressBar());
  const backend = await startBackend(model, { ...flags, token, tls, log });
  const stopped = stopSignal();
  const { engine, device, toolFormat, notices } = model.runtime;
  for (const notice of notices) log("warn", "engine_notice", { notice });
  log("info", "backend_ready", {
    url: backend.url,
    model: model.info.id,
    engine,
    device,
    threads,
    toolFormat,
    contextLength: model.info.contextLength,
    kvTokens: model.kvTokens,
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
