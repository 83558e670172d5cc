/** The built worker and its Durable Objects, under Miniflare. */
import { once } from "node:events";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { extname, join } from "node:path";
import { Miniflare } from "miniflare";
import { SETTING_NAMES } from "../core/config/settings.ts";
import { packagePath } from "../gpu-backend/built.ts";
import { bind } from "../gpu-backend/server/listen.ts";
import { Http2Bridge } from "./http2-bridge.ts";
import { startTcpRelay, type TcpRelay } from "./tcp-relay.ts";

export interface EdgeOptions {
  host: string;
  port: number;
  stateDir: string;
  http2: boolean;
  /** Opens V8's inspector on a loopback port. */
  inspect?: boolean;
  /** Only Outrider's own are passed on. */
  variables: Record<string, string | undefined>;
  onLog(line: string): void;
}

export interface Edge {
  url: string;
  inspectorUrl?: string;
  stop(): Promise<void>;
}

/** As in wrangler.toml. A test keeps the two alike. */
export const WORKER = {
  name: "outrider",
  compatibilityDate: "2026-12-01",
  compatibilityFlags: ["request_signal_passthrough", "no_web_socket_compression"],
};
export const OBJECTS = ["Session", "Dispatcher", "Datastore", "Tenant", "Keys"];

/**
 * workerd sets V8 no limit, and so lets garbage pile up for long. These flags collect it sooner.
 * They set no ceiling, at which workerd would abort.
 */
const V8_FLAGS = "--heap-growing-percent=50 --max-semi-space-size=4";
/** With any V8 flag, workerd logs that it compiles its own scripts afresh. Users can do nothing about it. */
const COMPILE_CACHE_NOTICE = "bootstrap compile cache failed its compatibility check";

export async function startEdge(options: EdgeOptions): Promise<Edge> {
  const { host, port, stateDir, onLog } = options;
  process.env.MINIFLARE_WORKERD_V8_FLAGS ??= V8_FLAGS;
  const bridge = new Http2Bridge();
  // The folder will hold transcripts, and by default lies in the user's own project.
  if (mkdirSync(stateDir, { recursive: true })) writeFileSync(join(stateDir, ".gitignore"), "*\n");
  const miniflare = new Miniflare({
    host: "127.0.0.1",
    port: 0,
    inspectorPort: options.inspect ? 0 : undefined,
    cf: false,
    enableDevRegistry: false,
    logRequests: false,
    resourcePersistencePath: stateDir,
    handleStructuredLogs({ message }: { message: string }) {
      if (!message.includes(COMPILE_CACHE_NOTICE)) onLog(message);
    },
    workers: [
      {
        // This socket skips Miniflare's own front worker, with its extra hop and its extra routes.
        dev: { unsafeDirectSockets: [{ host: "127.0.0.1", port: 0 }] },
        config: {
          ...WORKER,
          manifest: { mainModule: "index.js", modules: workerModules() },
          env: bindings(options, bridge),
          exports: Object.fromEntries(
            OBJECTS.map((name) => [name, { type: "durable-object", storage: "sqlite" }]),
          ),
        },
      },
    ],
  });
  let front: TcpRelay | undefined;
  const stop = async (): Promise<void> => {
    await front?.stop();
    bridge.close();
    await miniflare.dispose();
  };
  try {
    front = await startTcpRelay((await miniflare.unsafeGetDirectURL()).href, { host, port });
    const inspector =
      options.inspect && new URL(`/core:user:${WORKER.name}`, await miniflare.getInspectorURL());
    return { url: front.url, inspectorUrl: inspector ? inspector.href : undefined, stop };
  } catch (error) {
    await stop().catch(() => {});
    throw error;
  }
}

/** Finds a taken port before a long download, not after it. */
export async function checkPort({ host, port }: EdgeOptions): Promise<void> {
  const server = createServer();
  await bind(server, host, port);
  await once(server.close(), "close");
}

function bindings({ variables, http2 }: EdgeOptions, bridge: Http2Bridge): Record<string, never> {
  return Object.fromEntries([
    ...SETTING_NAMES.map((name) => [name, { type: "text", value: variables[name] ?? "" }]),
    ...OBJECTS.map((exportName) => [
      exportName.toUpperCase(),
      { type: "durable-object", worker: WORKER.name, exportName },
    ]),
    ["DEV", { type: "json", value: true }],
    ...(http2 ? [["DEV_HTTP2", { type: "node-handler", handler: bridge.handle }]] : []),
  ]);
}

/** A built worker's files, as Miniflare takes them. */
export function workerModules(folder = packagePath("dist/worker")): Record<string, never> {
  const typeOf: Record<string, string> = { ".js": "esm", ".wasm": "wasm" };
  return Object.fromEntries(
    readdirSync(folder)
      .filter((name) => !/\.(map|md)$/.test(name))
      .map((name): [string, unknown] => {
        const type = typeOf[extname(name)] ?? "text";
        const bytes = readFileSync(join(folder, name));
        return [name, { type, contents: type === "wasm" ? bytes : bytes.toString() }];
      }),
  ) as Record<string, never>;
}
