import { Argument, Command } from "commander";
import { errorMessage } from "../../core/protocol/errors.ts";
import { BUILDS, type Build, installBuild } from "../../gpu-backend/engines/llama-cpp/builds.ts";
import { installKernels } from "../../gpu-backend/engines/native/compiler.ts";
import { installRuntime } from "../../gpu-backend/engines/onnx/runtime.ts";

const nameBuild = (build: Build): string => (build === "base" ? "llama" : `llama-${build}`);

export function installCommand(): Command {
  const engines = new Argument("<engines...>").choices([
    "native",
    "onnx",
    ...BUILDS.map(nameBuild),
  ]);
  return new Command("install").addArgument(engines).action(async (names: string[]) => {
    if (names.includes("native"))
      await installKernels().catch((error) => {
        throw new Error(`The native engine cannot be installed: ${errorMessage(error)}.`);
      });
    if (names.includes("onnx")) installRuntime();
    const builds = BUILDS.filter((build) => names.includes(nameBuild(build)));
    if (builds.length > 0) for (const build of ["base" as const, ...builds]) installBuild(build);
  });
}
