/** From `--model` to a running engine and tokenizer, each in its own thread. */

import { whyNotAtEdge } from "../../core/modes/draft-model/drafter-files.ts";
import type { Capability } from "../../core/protocol/capabilities.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import type { CacheLimits, Tokenizing, Verifier, Vocabulary } from "../../core/scheduler/model.ts";
import type { EngineTrial, Sizing } from "../engines/engine.ts";
import { GrammarService } from "../grammar/grammar-service.ts";
import { sha256 } from "../model-files/cache.ts";
import type { OnProgress } from "../model-files/hub.ts";
import type { SplitModel } from "../modes/staged/split-server.ts";
import { Thread } from "../threads/rpc.ts";
import type { ModelSource } from "./choose-engine.ts";
import type { EngineThread } from "./engine-thread.ts";
import { openText } from "./open-text.ts";
import { pickSizing, prepareModel } from "./prepare-model.ts";
import type { TokenizerThread } from "./tokenizer-thread.ts";

export interface LoadedModel {
  info: ModelInfo;
  kvTokens: number;
  cacheLimits: CacheLimits;
  weightBytes: number;
  /** For the operator: what runs the model, where, and what it cannot do. */
  runtime: {
    engine: string;
    device: string;
    notices: string[];
    trial?: EngineTrial;
    toolFormat?: string;
  };
  /** The time that passes through the whole model have taken so far, without sampling. */
  engineMs?(): number;
  verifier: Verifier;
  tokenizer: Tokenizing;
  vocabulary: Vocabulary;
  /** Absent if the engine drafts by itself, since its tokens would have no masks. */
  grammars?: GrammarService;
  capabilities?: Capability[];
  /** The folders that the edge and devices may download from, by digest. */
  files?: Map<string, string>;
  split?: SplitModel;
  /** Rejects if a thread dies. */
  crashed: Promise<never>;
  close(): Promise<void>;
}

/** What a backend can do with any engine. */
export const CAPABILITIES: Capability[] = [
  "tools",
  "prompt_options",
  "output_options",
  "repetition_penalty",
  "tokenizer",
];

export async function loadModel(
  options: ModelSource & Sizing,
  onProgress: OnProgress,
): Promise<LoadedModel> {
  const model = await prepareModel(options, onProgress);
  const sizing = pickSizing(options);

  if (model.engine === "onnx") (await import("../engines/onnx/runtime.ts")).disableTelemetry();
  const text = new Thread<TokenizerThread>("gpu-backend/loader/tokenizer-thread", model);
  const busyMs = new Float64Array(new SharedArrayBuffer(Float64Array.BYTES_PER_ELEMENT));
  const engine = new Thread<EngineThread>("gpu-backend/loader/engine-thread", {
    model,
    sizing,
    busyMs,
  });
  const close = async (): Promise<void> => {
    await Promise.allSettled([text.call("close"), engine.call("close")]);
    await Promise.all([text.close(), engine.close()]);
  };
  const abandon = async (error: unknown): Promise<never> => {
    await close();
    throw error;
  };
  // One after the other, because llama.cpp has one log for its errors.
  const { limits, ...runtime } = await engine.call("describe").catch(abandon);
  const { table, digest, facts, vocabulary, tokenizer } = await openText(text, limits).catch(
    abandon,
  );

  const { contextLength, kvTokens, cacheLimits } = limits;
  const { drafter } = model;
  if (drafter) {
    const { checkVocabulary } = await import("../modes/draft-model/prepare-drafter.ts");
    await Promise.try(checkVocabulary, drafter.checkpoint, vocabulary).catch(abandon);
  }
  const ends = model.engine === "onnx" ? model.staging?.ends : undefined;
  const isOverridden = Object.values(model.overrides).some((value) => value !== undefined);
  const info: ModelInfo = {
    id: model.id,
    fingerprint: sha256(
      model.digest + digest + (isOverridden ? JSON.stringify(model.overrides) : ""),
    ),
    bosToken: facts.bosToken,
    eosToken: facts.eosToken,
    hasChatTemplate: facts.hasChatTemplate,
    contextLength,
    drafter: drafter?.info,
    split: ends && { digest: ends.digest, downloadBytes: ends.weightBytes },
  };
  for (const notice of [model.notice, ...facts.warnings, drafter && whyNotAtEdge(info)])
    if (notice) runtime.notices.push(notice);
  const served = [drafter && { ...drafter, ...drafter.info }, ends].filter(
    (one) => one !== undefined,
  );
  const grammars = cacheLimits.draftsItself ? undefined : new GrammarService(table);
  // A dead thread is reported through `crashed`.
  const ignore = (): void => {};
  return {
    info,
    files: new Map(served.map((one) => [one.digest, one.folder])),
    split: ends && {
      width: drafter!.checkpoint.architecture.width,
      contextLength,
      kvTokens,
      pass: (parts) => engine.call("passMiddle", parts),
      release: (cache) => void engine.call("releaseMiddle", cache).catch(ignore),
    },
    kvTokens,
    cacheLimits,
    weightBytes: model.weightBytes,
    runtime: { engine: model.engine, toolFormat: facts.toolFormat, ...runtime },
    engineMs: () => busyMs[0]!,
    vocabulary,
    grammars,
    capabilities: grammars ? [...CAPABILITIES, "grammar"] : CAPABILITIES,
    verifier: {
      step(parts, onForecast) {
        const results = engine.call("step", parts);
        engine.listen(onForecast);
        return results;
      },
      fork: (...args) => void engine.call("fork", ...args).catch(ignore),
      release: (cache) => void engine.call("release", cache).catch(ignore),
    },
    tokenizer,
    crashed: Promise.race([text.crashed, engine.crashed, ...(grammars ? [grammars.crashed] : [])]),
    close: async () => void (await Promise.all([close(), grammars?.close()])),
  };
}
