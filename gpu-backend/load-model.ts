/** From `--model` to a running engine and tokenizer, each in its own thread. */
import { createHash } from "node:crypto";
import type { Tokenizing, Verifier, Vocabulary } from "../core/backend/model.ts";
import type { ModelInfo } from "../core/link/frames.ts";
import { type Checkpoint, findCheckpoint } from "./model/checkpoint.ts";
import type { OnProgress } from "./model/hub.ts";
import { type CompiledModel, compile, isCompiled } from "./onnx/compile.ts";
import type { Quant } from "./onnx/layers.ts";
import { kvBytesPerToken } from "./onnx/onnx-engine.ts";
import { disableTelemetry, installRuntime } from "./onnx/runtime.ts";
import { refuseOversized } from "./text/prompt-limit.ts";
import { vocabularyOf } from "./text/vocabulary.ts";
import type { CompileThread } from "./threads/compile-thread.ts";
import type { EngineThread } from "./threads/engine-thread.ts";
import { Thread } from "./threads/rpc.ts";
import type { TokenizerThread } from "./threads/tokenizer-thread.ts";

export interface ModelOptions {
  model: string;
  quant: Quant;
  threads: number;
  kvCacheMb: number;
}

export interface LoadedModel {
  info: ModelInfo;
  kvTokens: number;
  weightBytes: number;
  verifier: Verifier;
  tokenizer: Tokenizing;
  vocabulary: Vocabulary;
  /** Rejects if a thread dies. */
  crashed: Promise<never>;
  close(): Promise<void>;
}

const MIN_KV_TOKENS = 128;

/** Downloads and builds whatever is not on disk yet. */
export async function prepareModel(
  { model, quant }: Pick<ModelOptions, "model" | "quant">,
  onProgress: OnProgress,
): Promise<{ checkpoint: Checkpoint; compiled: CompiledModel }> {
  const checkpoint = await findCheckpoint(model, onProgress);
  installRuntime();
  if (!isCompiled(checkpoint, quant)) {
    const task = `Building the ${quant} graph`;
    const thread = new Thread<CompileThread>("compile-thread", undefined);
    onProgress(task, 0, 1);
    await thread.call("compile", checkpoint, quant).finally(() => thread.close());
    onProgress(task, 1, 1);
  }
  return { checkpoint, compiled: compile(checkpoint, quant) };
}

export async function loadModel(
  options: ModelOptions,
  onProgress: OnProgress,
): Promise<LoadedModel> {
  const { checkpoint, compiled } = await prepareModel(options, onProgress);
  const { architecture } = checkpoint;
  const neededMb = Math.ceil((MIN_KV_TOKENS * kvBytesPerToken(architecture)) / 2 ** 20);
  if (options.kvCacheMb < neededMb)
    throw new Error(`This model needs --kv-cache-mb ${neededMb} at least.`);

  disableTelemetry();
  const text = new Thread<TokenizerThread>("tokenizer-thread", checkpoint.folder);
  const engine = new Thread<EngineThread>("engine-thread", {
    graphPath: compiled.graphPath,
    architecture,
    threads: options.threads,
    kvCacheBytes: options.kvCacheMb * 2 ** 20,
  });
  const close = async (): Promise<void> => void (await Promise.all([text.close(), engine.close()]));
  const [{ table, digest }, { contextLength, kvTokens }] = await Promise.all([
    text.call("describe", architecture.vocabSize),
    engine.call("limits"),
  ]).catch(async (error) => {
    await close();
    throw error;
  });

  const fingerprint = createHash("sha256")
    .update(compiled.digest + digest)
    .digest("hex");
  const longestToken = table.offsets.reduce(
    (most, end, i, all) => Math.max(most, end - (all[i - 1] ?? 0)),
    0,
  );
  // A dead thread is reported through `crashed`.
  const ignore = (): void => {};
  return {
    info: { id: checkpoint.id, fingerprint, contextLength },
    kvTokens,
    weightBytes: compiled.weightBytes,
    vocabulary: vocabularyOf(table),
    verifier: {
      step: (parts) => engine.call("step", parts),
      fork: (...args) => void engine.call("fork", ...args).catch(ignore),
      release: (cache) => void engine.call("release", cache).catch(ignore),
    },
    tokenizer: {
      encodeTexts: (texts) => text.call("encodeTexts", texts),
      async encodePrompt(input) {
        refuseOversized(input, contextLength, longestToken);
        return text.call("encodePrompt", input);
      },
    },
    crashed: Promise.race([text.crashed, engine.crashed]),
    close,
  };
}
