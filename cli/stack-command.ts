/** What `dev` and `serve` share: the flags of a local stack, and running it until a signal. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { backendUrl, readSettings, usesKeys } from "../core/config/settings.ts";
import type { Stack, StackOptions } from "../local/stack.ts";
import { linkOption, whole } from "./options.ts";
import { stopSignal } from "./stop-signal.ts";

export type StackFlags = Omit<StackOptions, "variables" | "onLog">;

interface Output {
  onLog(line: string): void;
  describe(stack: Stack, hasKeys: boolean): string;
}

export function withStackFlags(command: Command): Command {
  const running = new Option("--backend <url>", "use a running backend instead (repeatable)");
  return command
    .option("--host <address>", "beyond loopback, needs OUTRIDER_API_KEYS", "127.0.0.1")
    .option("--port <n>", "the API's port", whole(0, 65535), 8787)
    .option("--state-dir <dir>", "where sessions and datastores are kept", ".outrider")
    .option("--backends <n>", "how many backends to start (default: 1)", whole(0, 64))
    .addOption(running.argParser(addUrl))
    .addOption(linkOption())
    .option("--link-delay-ms <n>", "round trip added between edge and backend", whole(0, 2000), 0)
    .option("--no-http2", "reach http and https backends over HTTP/1.1");
}

export async function runStack(flags: StackFlags, { onLog, describe }: Output): Promise<void> {
  const { startStack } = await import("../local/stack.ts");
  const stack = await startStack({ ...flags, variables: process.env, onLog });
  const stopped = stopSignal();
  console.log(describe(stack, usesKeys(readSettings(process.env))));
  await stopped;
  await stack.stop();
  process.exit(0);
}

function addUrl(text: string, urls: string[] = []): string[] {
  const { data } = backendUrl.safeParse(text);
  if (!data) throw new InvalidArgumentError("Expected an http, https, ws or wss URL.");
  return [...urls, data];
}
