/** Finds out whether the native engine can run here, and builds what it needs. */
import { join } from "node:path";
import { compileOnce } from "../../loader/recipes.ts";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import type { Compiled } from "../../model-files/compile.ts";
import type { OnProgress } from "../../model-files/hub.ts";
import type { Quant } from "../../model-files/quantize.ts";
import type { Sizing } from "../engine.ts";
import type { LlamaFlags } from "../llama-cpp/flags.ts";
import { loadKernels } from "./bindings.ts";
import { installKernels } from "./compiler.ts";
import type { NativeOptions } from "./open-engine.ts";

export interface KernelLibrary {
  path: string;
  /** Without vector instructions it is correct, and far slower than ONNX Runtime. */
  isVectorized: boolean;
}

/** Throws, with the cause as a clause, if this machine cannot run the kernels. */
export async function findKernels(): Promise<KernelLibrary> {
  const path = await installKernels();
  const kernels = loadKernels(path);
  if (!kernels.runsOnThisCpu()) throw new Error("this CPU lacks AVX2");
  return { path, isVectorized: kernels.instructionSet() !== "portable" };
}

export async function prepareNative(
  checkpoint: Checkpoint,
  library: KernelLibrary,
  { quant, kvType }: { quant: Quant } & Pick<LlamaFlags, "kvType">,
  onProgress: OnProgress,
): Promise<Omit<NativeOptions, keyof Sizing> & Omit<Compiled, "folder">> {
  // Beside quantised weights, a 16-bit cache loses next to nothing, and halves attention's reads.
  const kvFormat = (kvType ?? (quant === "f32" ? "f32" : "f16")) === "f32" ? "F32" : "F16";
  const packed = await compileOnce(["packedWeights", checkpoint, quant], onProgress);
  return {
    libraryPath: library.path,
    checkpoint,
    quant,
    kvFormat,
    weightsPath: join(packed.folder, "weights.bin"),
    weightBytes: packed.weightBytes,
    digest: `${packed.digest} ${kvFormat}`,
  };
}
