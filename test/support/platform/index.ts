/** The built edge under Cloudflare's limits, which local workerd does not enforce. See `wrapper.js`. */
import { readdirSync, readFileSync } from "node:fs";
import { extname, join } from "node:path";
import { Miniflare } from "miniflare";
import { IsolateInspector } from "../../../bench/live/isolate-inspector.ts";
import { packagePath } from "../../../gpu-backend/built.ts";
import { OBJECTS, WORKER } from "../../../local/edge.ts";
import { scratch } from "../scratch.ts";
import { caller } from "../stack.ts";

const BUILT = packagePath("dist/worker");

/**
 * `builds` names another build's folder for the `worker` or for a class of objects, as happens for
 * some minutes after a deploy.
 */
export async function platform({ backends, variables = {}, builds = {}, stateDir = scratch() }) {
  const logs = [];
  const texts = { ...variables, OUTRIDER_BACKENDS: backends.join() };
  const miniflare = new Miniflare({
    host: "127.0.0.1",
    port: 0,
    inspectorPort: 0,
    cf: false,
    enableDevRegistry: false,
    logRequests: false,
    resourcePersistencePath: stateDir,
    handleStructuredLogs: ({ message }) => logs.push(message),
    workers: [
      {
        dev: { unsafeDirectSockets: [{ host: "127.0.0.1", port: 0 }] },
        config: {
          ...WORKER,
          manifest: { mainModule: "main.js", modules: modules(builds) },
          env: Object.fromEntries([
            ...Object.entries(texts).map(([name, value]) => [name, { type: "text", value }]),
            ...OBJECTS.map((exportName) => [
              exportName.toUpperCase(),
              { type: "durable-object", worker: WORKER.name, exportName },
            ]),
            ["DEV", { type: "json", value: true }],
          ]),
          exports: Object.fromEntries(
            OBJECTS.map((name) => [name, { type: "durable-object", storage: "sqlite" }]),
          ),
        },
      },
    ],
  });
  const url = (await miniflare.unsafeGetDirectURL()).origin;
  const api = caller(url);
  return {
    ...api,
    url,
    stateDir,
    /** The log lines of one event, parsed. */
    logged: (event) =>
      logs.filter((line) => line.includes(`"event":"${event}"`)).map((line) => JSON.parse(line)),
    /** `maxDepth`, `mostPending`, and a count of `calls` by "caller -> Class.method". */
    report: () => api.ok("GET", "/__platform"),
    /** Takes `{ "Class.method": { times, message, type, flags } }`. */
    inject: (faults) => api.ok("PUT", "/__platform", faults),
    async inspect() {
      const { href } = new URL(`/core:user:${WORKER.name}`, await miniflare.getInspectorURL());
      return IsolateInspector.connect({ url, inspectorUrl: href });
    },
    stop: () => miniflare.dispose(),
  };
}

function modules(builds) {
  const folders = [...new Set([BUILT, ...Object.values(builds)])];
  const build = (part) => `build${folders.indexOf(builds[part] ?? BUILT)}`;
  const main = [
    'import { wrapObject, wrapWorker } from "./wrapper.js";',
    ...folders.map((_, i) => `import * as build${i} from "./build${i}/index.js";`),
    ...OBJECTS.map(
      (name) => `export const ${name} = wrapObject(${build(name)}.${name}, "${name}");`,
    ),
    `export default wrapWorker(${build("worker")}.default);`,
  ];
  const files = folders.flatMap((folder, i) =>
    readdirSync(folder)
      .filter((name) => !/\.(map|md)$/.test(name))
      .map((name) => [`build${i}/${name}`, moduleAt(join(folder, name))]),
  );
  return {
    "main.js": { type: "esm", contents: main.join("\n") },
    "wrapper.js": moduleAt(join(import.meta.dirname, "wrapper.js")),
    ...Object.fromEntries(files),
  };
}

function moduleAt(path) {
  const type = { ".js": "esm", ".wasm": "wasm" }[extname(path)] ?? "text";
  return { type, contents: readFileSync(path, type === "wasm" ? null : "utf8") };
}
