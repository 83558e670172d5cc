import { Command, InvalidArgumentError, Option } from "commander";
import { backendUrl, readSettings, usesKeys } from "../../core/config/settings.ts";
import type { Stack, StackOptions } from "../../local/stack.ts";
import { linkOption, whole, withEngineFlags } from "../options.ts";
import { stopSignal } from "../stop-signal.ts";

type Flags = Omit<StackOptions, "variables" | "onLog">;

export function devCommand(): Command {
  const running = new Option("--backend <url>", "use a running backend instead (repeatable)");
  return withEngineFlags(new Command("dev"))
    .option("--host <address>", "beyond loopback, needs OUTRIDER_API_KEYS", "127.0.0.1")
    .option("--port <n>", "the API's port", whole(0, 65535), 8787)
    .option("--state-dir <dir>", "where sessions and datastores are kept", ".outrider")
    .option("--backends <n>", "how many backends to start (default: 1)", whole(0, 64))
    .addOption(running.argParser(addUrl))
    .addOption(linkOption())
    .option("--link-delay-ms <n>", "round trip added between edge and backend", whole(0, 2000), 0)
    .option("--no-http2", "reach http and https backends over HTTP/1.1")
    .action(runDev);
}

async function runDev(flags: Flags): Promise<void> {
  const { startStack } = await import("../../local/stack.ts");
  const stack = await startStack({ ...flags, variables: process.env, onLog: console.log });
  const stopped = stopSignal();
  console.log(banner(stack));
  await stopped;
  await stack.stop();
  process.exit(0);
}

function addUrl(text: string, urls: string[] = []): string[] {
  const { data } = backendUrl.safeParse(text);
  if (!data) throw new InvalidArgumentError("Expected an http, https, ws or wss URL.");
  return [...urls, data];
}

function banner({ url, model }: Stack): string {
  const body = { model, prompt: "One, two, three. One, two, three. One,", temperature: 0 };
  const hasKeys = usesKeys(readSettings(process.env));
  const curl = [
    `curl ${url}/v1/completions`,
    ...(hasKeys ? ['-H "authorization: Bearer $KEY"'] : []),
    "-H 'content-type: application/json'",
    `-d '${JSON.stringify(body).replaceAll("'", "'\\''")}'`,
  ];
  return `
Outrider is ready at ${url}
Open that for the playground, point an OpenAI client at ${url}/v1, or try:

  ${curl.join(" \\\n    ")}
`;
}
