/** onnxruntime-web in an isolate. This module is loaded only when a draft model is. */
import * as ort from "onnxruntime-web/wasm";
import compiled from "../../node_modules/onnxruntime-web/dist/ort-wasm-simd-threaded.wasm";
import { openRunner, type Runner } from "../../wasm/draft-model/runner.ts";

ort.env.wasm.numThreads = 1;
// With any bytes here, it fetches none.
ort.env.wasm.wasmBinary = new Uint8Array(8);

let memory: WebAssembly.Memory | undefined;

/** ONNX Runtime's memory, which it keeps for the life of the isolate, with a model or without. */
export function runtimeBytes(): number {
  return memory?.buffer.byteLength ?? 0;
}

/** ONNX Runtime compiles its WASM from bytes, which workerd refuses. It is given the bundled module. */
export async function openInIsolate(graph: Uint8Array, weights: Uint8Array): Promise<Runner> {
  const { instantiate } = WebAssembly;
  const bundled = async (_: unknown, imports: WebAssembly.Imports): Promise<object> => {
    const given = Object.values(imports).flatMap((module) => Object.values(module));
    memory = given.find((value) => value instanceof WebAssembly.Memory);
    return { module: compiled, instance: await instantiate(compiled, imports) };
  };
  Object.assign(WebAssembly, { instantiate: bundled });
  try {
    return await openRunner(ort, "wasm", graph, weights);
  } finally {
    Object.assign(WebAssembly, { instantiate });
  }
}
