/** What an engine provides so that `--engine` can name it. loader/engine-registry.ts lists them. */
import type { ModelTokenizer } from "../../core/text/prompt.ts";
import type { OnProgress } from "../model-files/hub.ts";
import type { Quant } from "../model-files/quantize.ts";
import type { OpenedEngine, Sizing } from "./engine.ts";

/** The flags that say which model to run, and at what precision. */
export interface ModelFlags {
  model: string;
  quant: Quant;
  kvType?: "f32" | "f16" | "q8";
}

/** What every engine knows of a model that is ready to open. */
export interface PreparedFiles {
  /** The model's name in the API. */
  id: string;
  weightBytes: number;
  /** Equal wherever the same logits would be computed. */
  digest: string;
}

/** `OwnFlags` are those that only this engine reads. */
export interface EngineProvider<Prepared extends PreparedFiles, OwnFlags = unknown> {
  /** Downloads, installs and converts whatever is missing. The result must be plain data. */
  prepare(flags: ModelFlags & OwnFlags, onProgress: OnProgress): Promise<Prepared>;
  /** These two each run in a thread of their own. */
  open(prepared: Prepared, sizing: Sizing): Promise<OpenedEngine>;
  openTokenizer(prepared: Prepared): Promise<ModelTokenizer>;
}

/** The tokenizer of any engine that reads checkpoints. */
export async function openCheckpointTokenizer(model: { folder: string }): Promise<ModelTokenizer> {
  return (await import("../tokenizer/tokenizer-files.ts")).readTokenizer(model.folder);
}
