/** One graph on onnxruntime-web, with its weights beside it. */
import type * as Ort from "onnxruntime-common";

export type Runtime = Pick<typeof Ort, "env" | "InferenceSession" | "Tensor">;
export type Provider = "wasm" | "webgpu";

export interface Runner {
  Tensor: Runtime["Tensor"];
  /** Every output of our graphs is float32. */
  run(feeds: Record<string, Ort.Tensor>): Promise<Record<string, Float32Array>>;
  release(): Promise<void>;
}

export async function openRunner(
  ort: Runtime,
  provider: Provider,
  graph: Uint8Array,
  weights: Uint8Array,
): Promise<Runner> {
  const session = await ort.InferenceSession.create(graph, {
    executionProviders: [provider],
    externalData: [{ path: "weights.bin", data: weights }],
    graphOptimizationLevel: "basic",
    // Both hold on to memory, which an isolate cannot spare.
    enableMemPattern: false,
    enableCpuMemArena: false,
    logSeverityLevel: 3,
    // With this, weights that a graph dequantises are dequantised once, as it loads.
    extra: { session: { disable_quant_qdq: "1" } },
  });
  return {
    Tensor: ort.Tensor,
    async run(feeds) {
      const outputs = Object.entries(await session.run(feeds));
      return Object.fromEntries(outputs.map(([name, { data }]) => [name, data as Float32Array]));
    },
    release: () => session.release(),
  };
}
