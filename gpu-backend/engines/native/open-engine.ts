/** Loads a packed model, sizes its KV cache, and starts its threads. */
import { UNLIMITED } from "../../../core/scheduler/model.ts";
import type { Checkpoint } from "../../model-files/checkpoint.ts";
import type { Quant } from "../../model-files/quantize.ts";
import {
  chooseContextLength,
  DEFAULT_MAX_RUNNING,
  kvTokensIn,
  type OpenedEngine,
  type Sizing,
} from "../engine.ts";
import { Arena } from "./arena.ts";
import { loadKernels, PANEL } from "./bindings.ts";
import { allocatePages, type KvFormat, kvBytesPerToken } from "./kv-memory.ts";
import { NativeEngine } from "./native-engine.ts";
import { loadPackedModel } from "./packed-model.ts";

export interface NativeOptions extends Sizing {
  libraryPath: string;
  checkpoint: Checkpoint;
  quant: Quant;
  weightsPath: string;
  kvFormat: KvFormat;
}

/** Finished sequences whose caches may be kept for their prefixes: at least, and at most. */
const IDLE_CACHES = { least: 8, most: 256 };

export function openNative(options: NativeOptions): OpenedEngine {
  const {
    checkpoint,
    quant,
    weightsPath,
    kvFormat,
    threads,
    maxRunning = DEFAULT_MAX_RUNNING,
  } = options;
  const { architecture } = checkpoint;
  const kvTokens = kvTokensIn(options.kvCacheMb, kvBytesPerToken(architecture, kvFormat));
  const contextLength = chooseContextLength(options, architecture.contextLength, kvTokens);
  const shape = { ...architecture, contextLength };
  // The budget counts tokens, and each cache may also leave most of one page empty. The number of
  // caches is limited so that those pages add little to a small budget.
  const fullPages = Math.ceil(kvTokens / PANEL);
  const idle = Math.min(IDLE_CACHES.most, Math.max(IDLE_CACHES.least, fullPages >> 4));
  const caches = maxRunning + idle;

  const kernels = loadKernels(options.libraryPath);
  using resources = new DisposableStack();
  const arena = resources.use(new Arena(kernels));
  const model = loadPackedModel(checkpoint, quant, weightsPath, arena);
  const cache = allocatePages(arena, shape, kvFormat, fullPages + caches + 1);
  const pool = kernels.createPool(threads);
  if (!pool) throw new Error(`The engine could not start ${threads} threads. Lower --threads.`);
  resources.adopt(pool, kernels.freePool);

  const cacheLimits = { ...UNLIMITED, caches };
  const limits = { vocabSize: shape.vocabSize, contextLength, kvTokens, cacheLimits };
  return {
    engine: new NativeEngine({ kernels, pool, shape, model, kvFormat, cache }, limits, resources),
    device: `CPU (${kernels.instructionSet()})`,
    notices: [],
  };
}
