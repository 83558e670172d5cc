/** Downloads, installs and builds whatever `--model` and its engine lack, and opens the engine. */
import { statSync } from "node:fs";
import { join } from "node:path";
import { sum } from "../core/average.ts";
import { chooseEngine, type ModelSource } from "./choose-engine.ts";
import { type PreparedDrafter, prepareDrafter } from "./drafters/prepare-drafter.ts";
import type { Sizing } from "./engine.ts";
import { installBuild } from "./llama/builds.ts";
import { chooseBuild, thisMachine } from "./llama/choose-build.ts";
import type { LlamaOptions } from "./llama/open-engine.ts";
import { digestOf } from "./model/cache.ts";
import { findCheckpoint } from "./model/checkpoint.ts";
import { findGguf } from "./model/gguf.ts";
import type { OnProgress } from "./model/hub.ts";
import type { NativeOptions } from "./native/open-engine.ts";
import { OnnxEngine, type OnnxOptions } from "./onnx/onnx-engine.ts";
import { installRuntime } from "./onnx/runtime.ts";
import { compileOnce } from "./recipes.ts";
import { type OpenedStages, openStaged } from "./staged/open-staged.ts";
import { prepareStaged, type Staging } from "./staged/prepare-staged.ts";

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
    const { prepareNative } = await import("./native/prepare.ts");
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
    return (await import("./llama/open-engine.ts")).openLlama({ ...model, ...sizing });
  if (model.engine === "native")
    return (await import("./native/open-engine.ts")).openNative({ ...model, ...sizing });
  if (model.staging) return openStaged({ ...model, ...sizing }, model.staging);
  return { engine: await OnnxEngine.load({ ...model, ...sizing }), device: "CPU", notices: [] };
}

/** The flags are checked first, so that a wrong one costs no long download. */
async function prepareLlama(source: ModelSource, onProgress: OnProgress): Promise<PreparedModel> {
  const { model, device, gpuLayers, splitMode, tensorSplit, kvType = "f16" } = source;
  const { hasSystemLibrary } = await import("./llama/ffi/library.ts");
  const choice = chooseBuild(source, thisMachine(hasSystemLibrary));
  const { id, paths } = await findGguf(model, onProgress);
  installBuild("base");
  if (choice.build) installBuild(choice.build);

  const digest = await digestOf(paths, (...bytes) => onProgress("Reading the model", ...bytes));
  return {
    ...{ engine: "llama", id, path: paths[0]!, digest: `${digest} ${kvType}`, ...choice },
    ...{ device, gpuLayers, splitMode, tensorSplit, kvType },
    weightBytes: sum(paths.map((path) => statSync(path).size)),
  };
}
