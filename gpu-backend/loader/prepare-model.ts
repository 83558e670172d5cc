/** Downloads, installs and builds whatever `--model` and its engine lack, and opens the engine. */
import { statSync } from "node:fs";
import { join } from "node:path";
import { sum } from "../../core/util/statistics.ts";
import { chooseEngine, type ModelSource } from "../engines/choose-engine.ts";
import type { Sizing } from "../engines/engine.ts";
import { installBuild } from "../engines/llama-cpp/builds.ts";
import { chooseBuild, thisMachine } from "../engines/llama-cpp/choose-build.ts";
import type { LlamaOptions } from "../engines/llama-cpp/open-engine.ts";
import type { NativeOptions } from "../engines/native/open-engine.ts";
import { OnnxEngine, type OnnxOptions } from "../engines/onnx/onnx-engine.ts";
import { installRuntime } from "../engines/onnx/runtime.ts";
import { digestFiles } from "../model-files/cache.ts";
import { findCheckpoint } from "../model-files/checkpoint.ts";
import { findGguf } from "../model-files/gguf.ts";
import type { OnProgress } from "../model-files/hub.ts";
import { type PreparedDrafter, prepareDrafter } from "../modes/draft-model/prepare-drafter.ts";
import { type OpenedStages, openStaged } from "../modes/staged/open-staged.ts";
import { prepareStaged, type Staging } from "../modes/staged/prepare-staged.ts";
import { compileOnce } from "./recipes.ts";

/** Plain data, from which any thread can open the engine or the tokenizer. */
export type PreparedModel = {
  id: string;
  weightBytes: number;
  digest: string;
  drafter?: PreparedDrafter;
  /** For the operator: why a slower engine was chosen. */
  notice?: string;
} & (
  | ({ engine: "native"; folder: string } & Omit<NativeOptions, keyof Sizing>)
  | ({ engine: "onnx"; folder: string; staging?: Staging } & Omit<OnnxOptions, keyof Sizing>)
  | ({ engine: "llama" } & Omit<LlamaOptions, keyof Sizing>)
);

export async function prepareModel(
  source: ModelSource,
  onProgress: OnProgress,
): Promise<PreparedModel> {
  const { model, quant, draftModel, staged: mode } = source;
  const choice = await chooseEngine(source);
  const drafter =
    draftModel === undefined ? undefined : await prepareDrafter(draftModel, onProgress);
  if (choice.engine === "llama") return { ...(await prepareLlama(source, onProgress)), drafter };

  const checkpoint = await findCheckpoint(model, onProgress);
  const { id, folder, architecture } = checkpoint;
  if (choice.engine === "native") {
    const { prepareNative } = await import("../engines/native/prepare.ts");
    const native = await prepareNative(checkpoint, choice.library, source, onProgress);
    return { ...native, engine: "native", id, folder, drafter };
  }

  const facts = { ...choice, id, folder, architecture, drafter };
  installRuntime();
  if (mode)
    return { ...(await prepareStaged({ mode, checkpoint, quant }, drafter, onProgress)), ...facts };
  const compiled = await compileOnce(["wholeModel", checkpoint, quant], onProgress);
  return { ...compiled, ...facts, graphPaths: [join(compiled.folder, "model.onnx")] };
}

/** An engine's bindings load only for a model that needs them. */
export async function openEngine(model: PreparedModel, sizing: Sizing): Promise<OpenedStages> {
  if (model.engine === "llama")
    return (await import("../engines/llama-cpp/open-engine.ts")).openLlama({ ...model, ...sizing });
  if (model.engine === "native")
    return (await import("../engines/native/open-engine.ts")).openNative({ ...model, ...sizing });
  if (model.staging) return openStaged({ ...model, ...sizing }, model.staging);
  return { engine: await OnnxEngine.load({ ...model, ...sizing }), device: "CPU", notices: [] };
}

/** The flags are checked first, so that a wrong one costs no long download. */
async function prepareLlama(source: ModelSource, onProgress: OnProgress): Promise<PreparedModel> {
  const { model, device, gpuLayers, splitMode, tensorSplit, kvType = "f16" } = source;
  const { hasSystemLibrary } = await import("../engines/llama-cpp/ffi/library.ts");
  const choice = chooseBuild(source, thisMachine(hasSystemLibrary));
  const { id, paths } = await findGguf(model, onProgress);
  installBuild("base");
  if (choice.build) installBuild(choice.build);

  const digest = await digestFiles(paths, (...bytes) => onProgress("Reading the model", ...bytes));
  return {
    ...{ engine: "llama", id, path: paths[0]!, digest: `${digest} ${kvType}`, ...choice },
    ...{ device, gpuLayers, splitMode, tensorSplit, kvType },
    weightBytes: sum(paths.map((path) => statSync(path).size)),
  };
}
