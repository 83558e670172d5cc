/** The `llama` engine: GGUF files on llama.cpp, on a GPU or the CPU. */
import { statSync } from "node:fs";
import { sum } from "../../../core/util/statistics.ts";
import { digestFiles } from "../../model-files/cache.ts";
import { findGguf } from "../../model-files/gguf.ts";
import type { Sizing } from "../engine.ts";
import type { EngineProvider, PreparedFiles } from "../provider.ts";
import { installBuild } from "./builds.ts";
import { chooseBuild, thisMachine } from "./choose-build.ts";
import { hasSystemLibrary } from "./ffi/library.ts";
import type { LlamaFlags } from "./flags.ts";
import type { LlamaOptions } from "./loaded-model.ts";
import { openLlama } from "./open-engine.ts";
import { GgufTokenizer } from "./tokenizer.ts";

export interface PreparedLlama extends PreparedFiles, Omit<LlamaOptions, keyof Sizing> {}

export const provider: EngineProvider<PreparedLlama, LlamaFlags> = {
  async prepare(flags, onProgress) {
    const { model, device, gpuLayers, splitMode, tensorSplit, kvType = "f16" } = flags;
    // The build is chosen first, so that a wrong flag costs no long download.
    const choice = chooseBuild(flags, thisMachine(hasSystemLibrary));
    const { id, paths } = await findGguf(model, onProgress);
    installBuild("base");
    if (choice.build) installBuild(choice.build);

    const digest = await digestFiles(paths, (...bytes) =>
      onProgress("Reading the model", ...bytes),
    );
    return {
      ...choice,
      id,
      path: paths[0]!,
      paths,
      digest: `${digest} ${kvType}`,
      weightBytes: sum(paths.map((path) => statSync(path).size)),
      device,
      gpuLayers,
      splitMode,
      tensorSplit,
      kvType,
      rollbackDepth: flags.rollbackDepth,
      draftHead: flags.draftHead,
    };
  },
  open: async (prepared, sizing) => openLlama({ ...prepared, ...sizing }),
  openTokenizer: async ({ path }) => new GgufTokenizer(path),
};
