/** `outrider backend` as a child process. */
import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { logTo } from "../core/util/log.ts";
import { entryPath } from "../gpu-backend/built.ts";
import type { EdgeOptions } from "./edge.ts";
import { type EngineFlags, engineArguments } from "./engine-flags.ts";

export interface LocalBackend {
  url: string;
  model: string;
  contextLength: number;
  process: ChildProcess;
  stop(): Promise<void>;
}

export async function startLocalBackend(
  options: Partial<EngineFlags> &
    Pick<EdgeOptions, "variables" | "onLog"> & { isPrepared?: boolean },
  more: string[] = [],
): Promise<LocalBackend> {
  const { variables, onLog } = options;
  const args = ["backend", "--port=0", ...engineArguments(options), ...more];
  const child = fork(entryPath("cli/main"), args, {
    env: {
      ...process.env,
      OUTRIDER_BACKEND_TOKEN: variables.OUTRIDER_BACKEND_TOKEN,
      // The hub is not asked again, so every backend gets the commit that was just prepared.
      ...(options.isPrepared && { HF_HUB_OFFLINE: "1" }),
    },
    execArgv: [],
    stdio: ["ignore", "pipe", "inherit", "ipc"],
  });
  createInterface(child.stdout!).on("line", onLog);
  const exited = once(child, "exit").then(([code, signal]) => String(signal ?? `status ${code}`));
  const ready = await Promise.race([once(child, "message"), exited]);
  if (typeof ready === "string") throw new Error(`The backend did not start (${ready}).`);

  const { url, model, contextLength } = ready[0] as LocalBackend;
  let isStopping = false;
  void exited.then((cause) => {
    if (!isStopping) logTo(onLog)("warn", "backend_exited", { url, cause });
  });
  return {
    url,
    model,
    contextLength,
    process: child,
    // A backend holds only caches, and its edge has stopped first, so there is nothing to drain.
    async stop() {
      isStopping = true;
      child.kill("SIGKILL");
      await exited;
    },
  };
}
