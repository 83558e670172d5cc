/** What can be asked of the llama engine alone. */

export const DEVICES = ["auto", "cpu", "cuda", "metal", "vulkan"] as const;
/** With llama.cpp's numbers for them. */
export const SPLIT_MODES = { none: 0, layer: 1, row: 2 };
export const KV_TYPES = { f32: 0, f16: 1, q8: 8 };

export interface LlamaFlags {
  device?: (typeof DEVICES)[number];
  gpuLayers?: number;
  splitMode?: keyof typeof SPLIT_MODES;
  /** Each GPU's share of the model. */
  tensorSplit?: number[];
  kvType?: keyof typeof KV_TYPES;
}

/** The flag, if any, that makes no sense without a GPU. */
export function gpuRequest(flags: LlamaFlags): string | undefined {
  const { device = "auto", gpuLayers, splitMode, tensorSplit } = flags;
  if (device !== "auto" && device !== "cpu") return `--device ${device}`;
  if (gpuLayers) return "--gpu-layers";
  if (tensorSplit) return "--tensor-split";
  return splitMode && "--split-mode";
}
