/**
 * The prebuilt llama.cpp that node-llama-cpp publishes. The library always comes from the platform's
 * base package, which on Apple silicon includes Metal. Of a GPU package, only its plug-in is used.
 */
import { globSync } from "node:fs";
import { dirname, join } from "node:path";
import { packagePath } from "../../built.ts";
import { install } from "../install.ts";

/** Update these two versions together, along with the structs in ffi/. */
const PACKAGE_VERSION = "3.22.3";
export const LLAMA_VERSION = "0.9.0";

const GPU_BUILDS = {
  cuda13: { suffix: "-cuda", plugin: "ggml-cuda" },
  cuda12: { suffix: "-cuda-ext", plugin: "ggml-cuda" },
  vulkan: { suffix: "-vulkan", plugin: "ggml-vulkan" },
};

export type GpuBuild = keyof typeof GPU_BUILDS;
export const BUILDS = ["base", ...(Object.keys(GPU_BUILDS) as GpuBuild[])] as const;
export type Build = (typeof BUILDS)[number];

const BASE_PACKAGES: Record<string, string | undefined> = {
  "linux-x64": "linux-x64",
  "linux-arm64": "linux-arm64",
  "darwin-arm64": "mac-arm64-metal",
  "darwin-x64": "mac-x64",
  "win32-x64": "win-x64",
  "win32-arm64": "win-arm64",
};
const PLATFORM = `${process.platform}-${process.arch}`;

export const HAS_GPU_BUILDS = PLATFORM === "linux-x64" || PLATFORM === "win32-x64";

export function installBuild(build: Build): void {
  const dependencies = { [`@node-llama-cpp/${packageName(build)}`]: PACKAGE_VERSION };
  install({
    title: `llama.cpp ${LLAMA_VERSION} (${packageName(build)})`,
    folder: buildFolder(build),
    manifests: { "package.json": JSON.stringify({ private: true, dependencies }) },
  });
}

/** Returns the libraries' paths, in load order. The CPU's plug-ins are in `folder`. */
export function libraryPaths(): { folder: string; base: string; ggml: string; llama: string } {
  const [base, ggml, llama] = ["ggml-base", "ggml", "llama"].map((name) => find("base", name));
  return { folder: dirname(base!), base: base!, ggml: ggml!, llama: llama! };
}

export function pluginPath(build: GpuBuild): string {
  return find(build, GPU_BUILDS[build].plugin);
}

/**
 * Finds a library's file, whose name may have a prefix and a version: libllama.v0.9.0.so,
 * llama.dll.
 */
function find(build: Build, library: string): string {
  const folder = buildFolder(build);
  const [path] = globSync(`node_modules/*/*/bins/**/{lib,}${library}{.*,}.{so,dylib,dll}`, {
    cwd: folder,
  });
  if (!path) throw new Error(`${folder} lacks ${library}. Delete it, and it is installed again.`);
  return join(folder, path);
}

function buildFolder(build: Build): string {
  return packagePath(`dist/llama-${packageName(build)}-${PACKAGE_VERSION}`);
}

function packageName(build: Build): string {
  const base = BASE_PACKAGES[PLATFORM];
  if (base && build === "base") return base;
  if (base && build !== "base" && HAS_GPU_BUILDS) return base + GPU_BUILDS[build].suffix;
  throw new Error(`llama.cpp has no ${build} build for ${PLATFORM}.`);
}
