/** Decides which GPUs hold a model's weights. */
import type { BuildChoice } from "./choose-build.ts";
import { findGpus, type Gpu } from "./ffi/gpus.ts";
import type { Fields, MODEL_PARAMS } from "./ffi/structs.ts";
import { gpuRequest, type LlamaFlags, SPLIT_MODES } from "./flags.ts";

const MAX_GPUS = 16;

export function chooseGpus(options: LlamaFlags & BuildChoice): Gpu[] {
  const { build, device, gpuLayers, splitMode, tensorSplit } = options;
  const found = findGpus(build);
  const request = gpuRequest(options);
  if (request && found.length === 0)
    throw new Error(`${request} needs a GPU, but llama.cpp found none that it can use.`);
  if (tensorSplit && tensorSplit.length !== found.length) {
    const names = found.map((gpu) => gpu.name).join(", ");
    throw new Error(`--tensor-split needs one share for each GPU: ${names}.`);
  }
  if (device === "cpu" || gpuLayers === 0) return [];
  return splitMode === "none" ? found.slice(0, 1) : found;
}

export function placeWeights(flags: LlamaFlags, gpus: readonly Gpu[]): Fields<typeof MODEL_PARAMS> {
  if (gpus.length === 0) return { n_gpu_layers: 0, devices: new BigUint64Array(1) };
  const { gpuLayers = -1, splitMode = "layer", tensorSplit } = flags;
  return {
    n_gpu_layers: gpuLayers,
    split_mode: SPLIT_MODES[splitMode],
    // If every share is zero, llama.cpp splits by free memory.
    tensor_split: Float32Array.from({ length: MAX_GPUS }, (_, gpu) => tensorSplit?.[gpu] ?? 0),
  };
}
