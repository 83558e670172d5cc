/** The `onnx` engine: checkpoints on ONNX Runtime's CPU provider. It needs no compiler. */
import { join } from "node:path";
import { findCheckpoint } from "../../model-files/checkpoint.ts";
import type { Sizing } from "../engine.ts";
import { type EngineProvider, openCheckpointTokenizer, type PreparedFiles } from "../provider.ts";
import { OnnxEngine, type OnnxOptions } from "./onnx-engine.ts";
import { compileOnce } from "./onnx-recipes.ts";
import { installRuntime } from "./runtime.ts";

export interface PreparedOnnx extends PreparedFiles, Omit<OnnxOptions, keyof Sizing> {
  folder: string;
}

export const provider: EngineProvider<PreparedOnnx> = {
  async prepare({ model, quant }, onProgress) {
    const checkpoint = await findCheckpoint(model, onProgress);
    const { id, folder, architecture } = checkpoint;
    installRuntime();
    const graph = await compileOnce(["wholeModel", checkpoint, quant], onProgress);
    return { ...graph, id, folder, architecture, graphPaths: [join(graph.folder, "model.onnx")] };
  },
  async open(prepared, sizing) {
    const engine = await OnnxEngine.load({ ...prepared, ...sizing });
    return { engine, device: "CPU", notices: [] };
  },
  openTokenizer: openCheckpointTokenizer,
};
