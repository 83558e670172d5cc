/** Chooses the engine for `--model`, and downloads, installs and builds whatever it lacks. */
import { statSync } from "node:fs";
import { join } from "node:path";
import { sum } from "../core/average.ts";
import { type PreparedDrafter, prepareDrafter } from "./drafters/prepare-drafter.ts";
import type { Sizing } from "./engine.ts";
import { installBuild } from "./llama/builds.ts";
import { chooseBuild, thisMachine } from "./llama/choose-build.ts";
import { gpuRequest, type LlamaFlags } from "./llama/flags.ts";
import type { LlamaOptions } from "./llama/open-engine.ts";
import { digestOf } from "./model/cache.ts";
import { findCheckpoint } from "./model/checkpoint.ts";
import { findGguf, namesGguf } from "./model/gguf.ts";
import type { OnProgress } from "./model/hub.ts";
import type { Quant } from "./onnx/layers.ts";
import { OnnxEngine, type OnnxOptions } from "./onnx/onnx-engine.ts";
import { installRuntime } from "./onnx/runtime.ts";
import { compileOnce } from "./recipes.ts";
import type { StagedMode } from "./staged/modes.ts";
import { type OpenedStages, openStaged } from "./staged/open-staged.ts";
import { prepareStaged, type Staging } from "./staged/prepare-staged.ts";

export interface ModelSource extends LlamaFlags {
  model: string;
  quant: Quant;
  draftModel?: string;
  staged?: StagedMode;
}

/** Plain data, from which any thread can open the engine or the tokenizer. */
export type PreparedModel = {
  id: string;
  weightBytes: number;
  digest: string;
  drafter?: PreparedDrafter;
} & (
  | ({ engine: "onnx"; folder: string; staging?: Staging } & Omit<OnnxOptions, keyof Sizing>)
  | ({ engine: "llama" } & Omit<LlamaOptions, keyof Sizing>)
);

export async function prepareModel(
  source: ModelSource,
  onProgress: OnProgress,
): Promise<PreparedModel> {
  const { model, quant, draftModel, staged: mode } = source;
  const isGguf = namesGguf(model);
  if (isGguf && mode)
    throw new Error("--staged needs a checkpoint: llama.cpp cannot cut a GGUF model into stages.");
  const flag = isGguf ? undefined : (gpuRequest(source) ?? (source.kvType && "--kv-type"));
  if (flag)
    throw new Error(`${flag} needs a GGUF model. Checkpoints run on the CPU, in f32 caches.`);
  const drafter =
    draftModel === undefined ? undefined : await prepareDrafter(draftModel, onProgress);
  if (isGguf) return { ...(await prepareLlama(source, onProgress)), drafter };

  const checkpoint = await findCheckpoint(model, onProgress);
  const { id, folder, architecture } = checkpoint;
  const facts = { engine: "onnx", id, folder, architecture, drafter } as const;
  installRuntime();
  if (mode)
    return { ...(await prepareStaged({ mode, checkpoint, quant }, drafter, onProgress)), ...facts };
  const compiled = await compileOnce(["wholeModel", checkpoint, quant], onProgress);
  return { ...compiled, ...facts, graphPaths: [join(compiled.folder, "model.onnx")] };
}

/** llama.cpp's bindings load only for a model that needs them. */
export async function openEngine(model: PreparedModel, sizing: Sizing): Promise<OpenedStages> {
  if (model.engine === "llama")
    return (await import("./llama/open-engine.ts")).openLlama({ ...model, ...sizing });
  if (model.staging) return openStaged({ ...model, ...sizing }, model.staging);
  return { engine: await OnnxEngine.load({ ...model, ...sizing }), device: "CPU", notices: [] };
}

/** The flags are checked first, so that a wrong one costs no long download. */
async function prepareLlama(source: ModelSource, onProgress: OnProgress): Promise<PreparedModel> {
  const { model, quant, device, gpuLayers, splitMode, tensorSplit, kvType = "f16" } = source;
  if (quant !== "f32") throw new Error("--quant is for checkpoints. A GGUF file has its own.");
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
