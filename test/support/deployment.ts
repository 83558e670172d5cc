/**
 * The built worker as Cloudflare runs it: without `outrider dev`'s bindings, and in several isolates
 * that share one set of objects. Each isolate may run a different build, and is instrumented.
 */
import { readFileSync } from "node:fs";
import { Miniflare } from "miniflare";
import { OBJECTS, WORKER, workerModules } from "../../local/edge.ts";
import { scratch } from "./scratch.ts";
import { caller } from "./stack.ts";

const WRAPPER = readFileSync(new URL("instrumented-worker.js", import.meta.url), "utf8");

/**
 * `isolates` lists `{ folder, outbound }`: a build other than this one's, and a function that answers
 * the isolate's `fetch` in place of the network. `chooseHost` gives the isolate that runs a class of object.
 */
export async function deployment({
  variables,
  bindings = {},
  isolates = [{}],
  chooseHost = () => 0,
  tail = false,
}) {
  const logs = [];
  const nameWorker = (index) => `${WORKER.name}-${index}`;
  const env = Object.fromEntries([
    ...Object.entries(variables).map(([name, value]) => [name, { type: "text", value }]),
    ...Object.entries(bindings),
    ...OBJECTS.map((exportName) => [
      exportName.toUpperCase(),
      { type: "durable-object", worker: nameWorker(chooseHost(exportName)), exportName },
    ]),
  ]);
  const writeConfig = (name, folder) => ({
    ...WORKER,
    name,
    manifest: {
      mainModule: "wrapper.js",
      modules: { "wrapper.js": { type: "esm", contents: WRAPPER }, ...workerModules(folder) },
    },
  });
  const workers = isolates.map(({ folder, outbound }, index) => ({
    dev: {
      unsafeDirectSockets: [{ host: "127.0.0.1", port: 0 }],
      outboundService: outbound && { type: "fetcher", handler: outbound },
    },
    config: {
      ...writeConfig(nameWorker(index), folder),
      env,
      exports: Object.fromEntries(
        OBJECTS.map((name) => [name, { type: "durable-object", storage: "sqlite" }]),
      ),
      tailConsumers: tail ? [{ worker: "tail" }] : [],
    },
  }));
  const miniflare = new Miniflare({
    host: "127.0.0.1",
    port: 0,
    cf: false,
    enableDevRegistry: false,
    logRequests: false,
    resourcePersistencePath: scratch(),
    handleStructuredLogs: ({ message }) => logs.push(message),
    workers: tail ? [...workers, { config: writeConfig("tail") }] : workers,
  });
  const urls = await Promise.all(
    isolates.map(
      async (_, index) => (await miniflare.unsafeGetDirectURL(nameWorker(index))).origin,
    ),
  );
  const control = (route, order = {}) => caller(urls[0]).ok("POST", `/test/${route}`, order);
  return {
    url: urls[0],
    urls,
    logs,
    stop: () => miniflare.dispose(),
    /** Sets the first isolate's faults until the test ends. See instrumented-worker.js. */
    async inject(t, faults) {
      t.after(() => control("faults"));
      await control("faults", faults);
    },
    inspect: (binding, name, order) => control("inspect", { binding, name, ...order }),
    /** What the first isolate did during `work`. */
    async measure(work) {
      const before = await control("seen");
      await work();
      const after = await control("seen");
      return {
        calls: (method) => (after.calls[method] ?? 0) - (before.calls[method] ?? 0),
        bodyBytes: after.bodyBytes - before.bodyBytes,
        sqlBytes: after.sqlBytes - before.sqlBytes,
      };
    },
  };
}
