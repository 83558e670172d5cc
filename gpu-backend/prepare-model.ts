/** Chooses the engine for `--model`, and downloads, installs and builds whatever it lacks. */
import { statSync } from "node:fs";
import { sum } from "../core/average.ts";
import type { OpenedEngine, Sizing } from "./engine.ts";
import { installBuild } from "./llama/builds.ts";
import { chooseBuild, thisMachine } from "./llama/choose-build.ts";
import { gpuRequest, type LlamaFlags } from "./llama/flags.ts";
import type { LlamaOptions } from "./llama/open-engine.ts";
import { digestOf } from "./model/cache.ts";
import { type Checkpoint, findCheckpoint } from "./model/checkpoint.ts";
import { findGguf, namesGguf } from "./model/gguf.ts";
import type { OnProgress } from "./model/hub.ts";
import { type CompiledModel, compile, isCompiled } from "./onnx/compile.ts";
import type { Quant } from "./onnx/layers.ts";
import { OnnxEngine, type OnnxOptions } from "./onnx/onnx-engine.ts";
import { installRuntime } from "./onnx/runtime.ts";
import type { CompileThread } from "./threads/compile-thread.ts";
import { Thread } from "./threads/rpc.ts";

export interface ModelSource extends LlamaFlags {
  model: string;
  quant: Quant;
}

/** Plain data, from which any thread can open the engine or the tokenizer. */
export type PreparedModel = {
  id: string;
  weightBytes: number;
  digest: string;
} & (
  | ({ engine: "onnx"; folder: string } & Omit<OnnxOptions, keyof Sizing>)
  | ({ engine: "llama" } & Omit<LlamaOptions, keyof Sizing>)
);

export async function prepareModel(
  source: ModelSource,
  onProgress: OnProgress,
): Promise<PreparedModel> {
  if (namesGguf(source.model)) return prepareLlama(source, onProgress);

  const flag = gpuRequest(source) ?? (source.kvType && "--kv-type");
  if (flag)
    throw new Error(`${flag} needs a GGUF model. Checkpoints run on the CPU, in f32 caches.`);
  const checkpoint = await findCheckpoint(source.model, onProgress);
  const { id, folder, architecture } = checkpoint;
  installRuntime();
  const compiled = await compileOnce(checkpoint, source.quant, onProgress);
  return { engine: "onnx", id, folder, architecture, ...compiled };
}

/** llama.cpp's bindings load only for a model that needs them. */
export async function openEngine(model: PreparedModel, sizing: Sizing): Promise<OpenedEngine> {
  if (model.engine === "llama")
    return (await import("./llama/open-engine.ts")).openLlama({ ...model, ...sizing });
  return { engine: await OnnxEngine.load({ ...model, ...sizing }), device: "CPU", notices: [] };
}

async function compileOnce(
  checkpoint: Checkpoint,
  quant: Quant,
  onProgress: OnProgress,
): Promise<CompiledModel> {
  if (!isCompiled(checkpoint, quant)) {
    const task = `Building the ${quant} graph`;
    const thread = new Thread<CompileThread>("compile-thread", undefined);
    onProgress(task, 0, 1);
    await thread.call("compile", checkpoint, quant).finally(() => thread.close());
    onProgress(task, 1, 1);
  }
  return compile(checkpoint, quant);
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
