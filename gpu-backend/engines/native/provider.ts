/** The `native` engine: checkpoints on the CPU, with our own kernels. */
import { join } from "node:path";
import { findCheckpoint } from "../../model-files/checkpoint.ts";
import type { Sizing } from "../engine.ts";
import { type EngineProvider, openCheckpointTokenizer, type PreparedFiles } from "../provider.ts";
import { loadKernels } from "./bindings.ts";
import { installKernels } from "./compiler.ts";
import { compileOnce } from "./native-recipes.ts";
import { type NativeOptions, openNative } from "./open-engine.ts";

export interface PreparedNative extends PreparedFiles, Omit<NativeOptions, keyof Sizing> {
  folder: string;
}

export const provider: EngineProvider<PreparedNative> = {
  async prepare({ model, quant, kvType }, onProgress) {
    const checkpoint = await findCheckpoint(model, onProgress);
    const packed = await compileOnce(["packedWeights", checkpoint, quant], onProgress);
    // Beside quantised weights, a 16-bit cache loses next to nothing, and halves attention's reads.
    const kvFormat = (kvType ?? (quant === "f32" ? "f32" : "f16")) === "f32" ? "F32" : "F16";
    return {
      id: checkpoint.id,
      folder: checkpoint.folder,
      libraryPath: await installKernels(),
      checkpoint,
      quant,
      kvFormat,
      weightsPath: join(packed.folder, "weights.bin"),
      weightBytes: packed.weightBytes,
      digest: `${packed.digest} ${kvFormat}`,
    };
  },
  open: async (prepared, sizing) => openNative({ ...prepared, ...sizing }),
  openTokenizer: openCheckpointTokenizer,
};

/**
 * Compiles the kernels if need be, and says whether they use vector instructions here. Without
 * them they are correct, and far slower than ONNX Runtime. Throws if they cannot run at all.
 */
export async function probeKernels(): Promise<{ isVectorized: boolean }> {
  const kernels = loadKernels(await installKernels());
  if (!kernels.runsOnThisCpu()) throw new Error("this CPU lacks AVX2");
  return { isVectorized: kernels.instructionSet() !== "portable" };
}
