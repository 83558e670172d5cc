/** Decides which engine runs a model, and refuses flags that it cannot honour, before any download. */
import { errorMessage } from "../../core/protocol/errors.ts";
import type { ToolFormatName } from "../../core/text/tools/formats.ts";
import { gpuRequest, type LlamaFlags } from "../engines/llama-cpp/flags.ts";
import type { ModelFlags } from "../engines/provider.ts";
import { namesGguf } from "../model-files/gguf.ts";
import type { StagedMode } from "../modes/staged/modes.ts";
import type { EngineName } from "./engine-registry.ts";

export interface ModelSource extends ModelFlags, LlamaFlags {
  /** vLLM is not an `Engine`: it runs beside the backend, and owns its batch. See ../vllm/. */
  engine?: "auto" | EngineName | "vllm";
  vllmUrl?: string;
  vllmSocket?: string;
  /** A branch, tag or commit of a model on the hub. */
  revision?: string;
  /** The path of a Jinja file. */
  chatTemplate?: string;
  toolFormat?: ToolFormatName;
  draftModel?: string;
  staged?: StagedMode;
}

export interface EngineChoice {
  engine: EngineName;
  /** For the operator: why a slower engine was chosen. */
  notice?: string;
}

export async function chooseEngine(source: ModelSource): Promise<EngineChoice> {
  const { model, engine = "auto", quant, staged, kvType } = source;
  if (engine === "vllm")
    throw new Error("This command loads the model itself, so it cannot use --engine vllm.");
  if (source.vllmUrl ?? source.vllmSocket)
    throw new Error(`--vllm-${source.vllmUrl ? "url" : "socket"} needs --engine vllm.`);
  if (namesGguf(model)) {
    if (staged)
      throw new Error(
        "--staged needs a checkpoint: llama.cpp cannot cut a GGUF model into stages.",
      );
    if (engine === "native" || engine === "onnx")
      throw new Error(`--engine ${engine} needs a checkpoint, and ${model} is a GGUF model.`);
    if (quant !== "f32") throw new Error("--quant is for checkpoints. A GGUF file has its own.");
    return { engine: "llama" };
  }

  const ggufFlag =
    gpuRequest(source) ||
    (source.rollbackDepth !== undefined && "--rollback-depth") ||
    (source.draftHead && "--draft-head") ||
    (engine === "llama" && "--engine llama") ||
    (kvType === "q8" && "--kv-type q8");
  if (ggufFlag) throw new Error(`${ggufFlag} needs a GGUF model. Checkpoints run on the CPU.`);
  if (engine === "native" && staged) throw new Error("--staged runs on --engine onnx only.");
  const choice =
    engine === "onnx" || staged ? { engine: "onnx" as const } : await tryNative(engine);
  if (choice.engine === "onnx" && kvType === "f16")
    throw new Error("--kv-type f16 needs a GGUF model, or the native engine.");
  return choice;
}

async function tryNative(asked: ModelSource["engine"]): Promise<EngineChoice> {
  try {
    const { isVectorized } = await (await import("../engines/native/provider.ts")).probeKernels();
    return { engine: isVectorized || asked === "native" ? "native" : "onnx" };
  } catch (error) {
    const cause = errorMessage(error);
    if (asked === "native") throw new Error(`The native engine cannot run: ${cause}.`);
    return {
      engine: "onnx",
      notice: `Running on onnx. The faster native engine cannot run: ${cause}.`,
    };
  }
}
