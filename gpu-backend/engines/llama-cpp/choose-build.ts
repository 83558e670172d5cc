/** Decides from the machine's drivers which GPU build to use, so that no other is downloaded. */
import { globSync } from "node:fs";
import { type GpuBuild, HAS_GPU_BUILDS } from "./builds.ts";
import { gpuRequest, type LlamaFlags } from "./flags.ts";

export interface Machine {
  platform: NodeJS.Platform;
  hasMetal: boolean;
  hasGpuBuilds: boolean;
  /** Checked separately, because many machines have the Vulkan loader but no GPU. */
  hasGraphicsDevice: boolean;
  hasLibrary(name: string): boolean;
}

export interface BuildChoice {
  /** Absent for the CPU and for Metal. */
  build?: GpuBuild;
  notices: string[];
}

const NO_CUDA_RUNTIME = "the CUDA runtime and cuBLAS, version 12 or 13, are not installed";

export function thisMachine(hasLibrary: Machine["hasLibrary"]): Machine {
  const { platform, arch } = process;
  return {
    platform,
    hasLibrary,
    hasGpuBuilds: HAS_GPU_BUILDS,
    hasMetal: platform === "darwin" && arch === "arm64",
    hasGraphicsDevice:
      platform !== "linux" || globSync("/dev/{dri/renderD*,nvidiactl,dxg}").length > 0,
  };
}

export function chooseBuild(flags: LlamaFlags, machine: Machine): BuildChoice {
  const { device = "auto" } = flags;
  const request = gpuRequest(flags);
  const refusal = (reason: string): Error => new Error(`${request} needs a GPU, but ${reason}.`);
  if (device === "cpu" && request) throw refusal("--device is cpu");
  if (device === "metal" && !machine.hasMetal) throw refusal("Metal needs Apple silicon");
  if (device === "cpu" || device === "metal") return { notices: [] };
  if (!machine.hasGpuBuilds) {
    if (device !== "auto") throw refusal("llama.cpp has that build for Linux and Windows on x64");
    return { notices: [] };
  }

  const has = (unix: string, windows: string): boolean =>
    machine.hasLibrary(machine.platform === "win32" ? windows : unix);
  const notices: string[] = [];
  if (device !== "vulkan" && has("libcuda.so.1", "nvcuda.dll")) {
    const version = ([13, 12] as const).find((major) =>
      ["cudart", "cublas"].every((name) => has(`lib${name}.so.${major}`, `${name}64_${major}.dll`)),
    );
    if (version) return { build: `cuda${version}`, notices };
    if (device === "cuda") throw refusal(NO_CUDA_RUNTIME);
    notices.push(`There is an NVIDIA driver, but ${NO_CUDA_RUNTIME}.`);
  }
  if (device === "cuda") throw refusal("there is no NVIDIA driver");

  const mayHaveGpu = device === "vulkan" || machine.hasGraphicsDevice;
  if (mayHaveGpu && has("libvulkan.so.1", "vulkan-1.dll")) return { build: "vulkan", notices };
  if (request) throw refusal(`no ${device === "auto" ? "CUDA or " : ""}Vulkan driver was found`);
  return { notices };
}
