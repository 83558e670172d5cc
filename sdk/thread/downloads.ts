/** Fetches a model's files, and the runtime for them, from the Outrider server. */
import { type ReadFile, RUNTIME_FOLDER } from "../../core/modes/draft-model/drafter-files.ts";
import { openRunner, type Runner, type Runtime } from "../../wasm/draft-model/runner.ts";
import type { DeviceOptions, Provider } from "../device-thread.ts";
import { OutriderError } from "../errors.ts";
import type { Http } from "../http.ts";
import type { Model } from "../types.ts";

const RUNTIMES = {
  wasm: { file: "ort-wasm-simd-threaded.wasm", load: () => import("onnxruntime-web/wasm") },
  webgpu: {
    file: "ort-wasm-simd-threaded.asyncify.wasm",
    load: () => import("onnxruntime-web/webgpu"),
  },
};

export async function findModel(http: Http, name: string | undefined): Promise<Model> {
  if (name !== undefined)
    return http.json({ method: "GET", path: `/models/${encodeURIComponent(name)}` });
  const { data } = await http.json<{ data: Model[] }>({ method: "GET", path: "/models" });
  if (data.length === 1) return data[0]!;
  throw new OutriderError(`Name a model: the server has ${data.length} that are ready.`);
}

export function createReader(http: Http, folder: string): ReadFile {
  return (name) =>
    http.send(
      { method: "GET", path: `${folder}/${name}` },
      async (response) => new Uint8Array(await response.arrayBuffer()),
    );
}

/** A provider that was asked for must work. One that was chosen here gives way to WASM. */
export async function openGraphs(
  http: Http,
  asked: DeviceOptions["provider"],
  { read, graphs }: { read: ReadFile; graphs: string[] },
): Promise<{ provider: Provider; runners: Runner[] }> {
  const files = Promise.all(["weights.bin", ...graphs].map(read));
  const open = async (provider: Provider): ReturnType<typeof openGraphs> => {
    const [ort, [weights, ...protos]] = await Promise.all([loadRuntime(http, provider), files]);
    const runners: Runner[] = [];
    for (const proto of protos) runners.push(await openRunner(ort, provider, proto, weights!));
    return { provider, runners };
  };
  files.catch(() => {}); // `open` reports it.
  if (asked) return open(asked);
  return (await hasRealGpu()) ? open("webgpu").catch(() => open("wasm")) : open("wasm");
}

async function loadRuntime(http: Http, provider: Provider): Promise<Runtime> {
  const { file, load } = RUNTIMES[provider];
  const ort = await load();
  // More threads would need the page to be cross-origin isolated.
  ort.env.wasm.numThreads = 1;
  ort.env.wasm.wasmBinary = await createReader(http, `/drafters/${RUNTIME_FOLDER}`)(file);
  return ort;
}

/** WebGPU in software is far slower than WASM. */
async function hasRealGpu(): Promise<boolean> {
  const adapter = await Object(navigator)
    .gpu?.requestAdapter()
    .catch(() => null);
  return Boolean(adapter) && !adapter.info?.isFallbackAdapter;
}
