/** The flags that apply only to the `llama` engine. */

export const DEVICES = ["auto", "cpu", "cuda", "metal", "vulkan"] as const;
/** Each `--split-mode`, with its value in llama.cpp's enum. */
export const SPLIT_MODES = { none: 0, layer: 1, row: 2 };
export const KV_TYPES = { f32: 0, f16: 1, q8: 8 };
export const DRAFT_HEADS = ["auto", "off"] as const;
export const MAX_ROLLBACK_DEPTH = 16;

export interface LlamaFlags {
  device?: (typeof DEVICES)[number];
  gpuLayers?: number;
  splitMode?: keyof typeof SPLIT_MODES;
  /** Each GPU's share of the model. */
  tensorSplit?: number[];
  kvType?: keyof typeof KV_TYPES;
  /** How many draft tokens a recurrent state can roll back. By default it follows the budget. */
  rollbackDepth?: number;
  /** Whether to draft with the model's MTP head, if it has one. */
  draftHead?: (typeof DRAFT_HEADS)[number];
}

/** Returns a flag that was given and that requires a GPU, if there is one. */
export function gpuRequest(flags: LlamaFlags): string | undefined {
  const { device = "auto", gpuLayers, splitMode, tensorSplit } = flags;
  if (device !== "auto" && device !== "cpu") return `--device ${device}`;
  if (gpuLayers) return "--gpu-layers";
  if (tensorSplit) return "--tensor-split";
  return splitMode && "--split-mode";
}
