/** From the command's flags to a vLLM server that has been checked, with its model's tokenizer. */
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { errorMessage } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import type { Clock } from "../../core/util/clock.ts";
import type { Log } from "../../core/util/log.ts";
import type { Sizing } from "../engines/engine.ts";
import { GrammarService } from "../grammar/grammar-service.ts";
import type { ModelSource } from "../loader/choose-engine.ts";
import { type OpenedText, openText } from "../loader/open-text.ts";
import { applyRevision, readOverrides } from "../loader/prepare-model.ts";
import type { TokenizerThread } from "../loader/tokenizer-thread.ts";
import { sha256 } from "../model-files/cache.ts";
import type { OnProgress } from "../model-files/hub.ts";
import { Thread } from "../threads/rpc.ts";
import { listenForSteps } from "./draft-socket.ts";
import { findTokenizer } from "./find-tokenizer.ts";
import { StepRouter } from "./step-router.ts";
import { VllmApi } from "./vllm-api.ts";
import { VllmServer } from "./vllm-server.ts";

export interface VllmOptions extends ModelSource, Partial<Sizing> {
  prefillChunk?: number;
  apiKey?: string;
  clock: Clock;
  log: Log;
}

export interface OpenedVllm extends Pick<OpenedText, "tokenizer" | "vocabulary"> {
  info: ModelInfo;
  runtime: { engine: string; device: string; notices: string[]; toolFormat?: string };
  server: VllmServer;
  grammars: GrammarService;
  /** Rejects if a thread dies, or vLLM comes back changed. */
  crashed: Promise<never>;
  close(): Promise<void>;
}

const DEFAULT_URL = "http://127.0.0.1:8000";
/** The plugin has the same default. */
const DEFAULT_SOCKET = ".outrider-vllm/drafts.sock";

export async function openVllm(options: VllmOptions, onProgress: OnProgress): Promise<OpenedVllm> {
  const { vllmUrl = DEFAULT_URL, vllmSocket = join(homedir(), DEFAULT_SOCKET) } = options;
  const { apiKey, clock, log } = options;
  refuseEngineFlags(options);
  const overrides = readOverrides(options);
  const { id, folder } = await findTokenizer(applyRevision(options), onProgress);

  await using parts = new AsyncDisposableStack();
  const router = new StepRouter(clock);
  const socketPath = resolve(vllmSocket);
  parts.defer(
    await listenForSteps({
      path: socketPath,
      onStep: (step, hello) => router.answer(step, hello),
      onError: (error) => log("error", "vllm_step_failed", { problem: errorMessage(error) }),
    }),
  );
  const api = new VllmApi(vllmUrl, apiKey);
  const server = await VllmServer.connect({ api, router, modelId: id, socketPath, clock, log });
  const { identity, vocabSize } = server.facts;
  const contextLength = Math.min(server.facts.contextLength, options.contextSize ?? Infinity);

  const source = { tokenizerFolder: folder, overrides };
  const thread = new Thread<TokenizerThread>("gpu-backend/loader/tokenizer-thread", source);
  parts.defer(() => thread.close());
  const { table, digest, facts, ...text } = await openText(thread, { vocabSize, contextLength });
  const grammars = new GrammarService(table);
  parts.defer(() => grammars.close());
  const { bosToken, eosToken, hasChatTemplate, toolFormat, warnings } = facts;
  const fingerprint = sha256(JSON.stringify([identity, digest, overrides]));
  const opened = parts.move();
  return {
    ...text,
    info: { id, fingerprint, contextLength, bosToken, eosToken, hasChatTemplate },
    runtime: { engine: "vllm", device: identity.device ?? "", notices: [...warnings], toolFormat },
    server,
    grammars,
    crashed: Promise.race([thread.crashed, grammars.crashed, server.changed]),
    close: () => opened.disposeAsync(),
  };
}

function refuseEngineFlags(options: VllmOptions): void {
  const flags = {
    "--quant": options.quant === "f32" ? undefined : options.quant,
    "--draft-model": options.draftModel,
    "--staged": options.staged,
    "--threads": options.threads,
    "--kv-cache-mb": options.kvCacheMb,
    "--kv-type": options.kvType,
    "--prefill-chunk": options.prefillChunk,
    "--device": options.device,
    "--gpu-layers": options.gpuLayers,
    "--split-mode": options.splitMode,
    "--tensor-split": options.tensorSplit,
    "--rollback-depth": options.rollbackDepth,
    "--draft-head": options.draftHead,
  };
  const [flag] = Object.entries(flags).find(([, value]) => value !== undefined) ?? [];
  if (flag) throw new Error(`${flag} does not apply to --engine vllm: vLLM runs the model.`);
}
