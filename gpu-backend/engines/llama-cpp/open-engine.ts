/** Loads a GGUF model onto its device, and sizes its KV cache. */

import type { Branching, CacheLimits } from "../../../core/scheduler/model.ts";
import { sum } from "../../../core/util/statistics.ts";
import { chooseContextLength, kvTokensIn, type OpenedEngine, type Sizing } from "../engine.ts";
import { confirm, inferDraftSupport } from "./branching.ts";
import type { BuildChoice } from "./choose-build.ts";
import type { Context } from "./ffi/context.ts";
import { findGpus, type Gpu } from "./ffi/gpus.ts";
import { Model } from "./ffi/model.ts";
import { gpuRequest, KV_TYPES, type LlamaFlags, SPLIT_MODES } from "./flags.ts";
import { LlamaEngine } from "./llama-engine.ts";

export interface LlamaOptions extends LlamaFlags, Sizing, BuildChoice {
  path: string;
}

/** llama.cpp has this many sequence ids, for caches and for the leaves of trees. */
const MAX_IDS = 256;
/**
 * Sequence ids reserved for the prefix cache. A recurrent model gets fewer: each is a full state.
 */
const IDLE_CACHES = { tree: 32, chain: 32, none: 8 };
export const MAX_RUNNING = (MAX_IDS - IDLE_CACHES.chain) / 2;
/** llama.cpp rounds the cache up to a multiple of this. */
const CELL_BLOCK = 256;
const MAX_GPUS = 16;
const FLASH_ATTENTION = { auto: -1, off: 0 };

export async function openLlama(options: LlamaOptions): Promise<OpenedEngine> {
  const gpus = gpusFor(options);
  using resources = new DisposableStack();
  const model = resources.use(new Model(options.path, placement(options, gpus)));
  const facts = model.facts();
  const { support, bytesPerToken } = await examine(model, options);

  const { layers, trainedContext } = facts;
  const gpuLayers = Math.min(layers, options.gpuLayers ?? layers);
  // The KV cache gets half of the free GPU memory. The rest is for compute buffers.
  const halfFreeMb = sum(gpus.map((gpu) => gpu.freeBytes())) / 2 ** 21;
  const isOnGpu = gpus.length > 0 && gpuLayers === layers;
  const kvCacheMb = options.kvCacheMb ?? (isOnGpu ? Math.floor(halfFreeMb) : undefined);
  const wanted = options.maxRunning * (options.contextSize ?? trainedContext);
  const kvTokens = Math.min(2 ** 30, wanted, kvTokensIn(kvCacheMb, bytesPerToken));
  const contextLength = chooseContextLength(options, trainedContext, kvTokens);

  const cacheLimits = chooseCacheLimits(support.branching, options.maxRunning);
  const context = resources.use(openContext(model, options, cacheLimits, kvTokens));
  const owned = resources.move();
  return {
    engine: createEngine(model, context, { cacheLimits, kvTokens, contextLength }, () =>
      owned.dispose(),
    ),
    device: gpus.length
      ? `${gpus.map((gpu) => gpu.name).join(", ")}, with ${gpuLayers} of ${layers} layers`
      : "CPU",
    notices: options.notices.concat(support.notice ?? []),
  };
}

function gpusFor(options: LlamaOptions): Gpu[] {
  const { build, device, gpuLayers, splitMode, tensorSplit } = options;
  const found = findGpus(build);
  const request = gpuRequest(options);
  if (request && found.length === 0)
    throw new Error(`${request} needs a GPU, but llama.cpp found none that it can use.`);
  if (tensorSplit && tensorSplit.length !== found.length) {
    const names = found.map((gpu) => gpu.name).join(", ");
    throw new Error(`--tensor-split needs one share for each GPU: ${names}.`);
  }
  if (device === "cpu" || gpuLayers === 0) return [];
  return splitMode === "none" ? found.slice(0, 1) : found;
}

function placement(
  flags: LlamaFlags,
  gpus: readonly Gpu[],
): ConstructorParameters<typeof Model>[1] {
  if (gpus.length === 0) return { n_gpu_layers: 0, devices: new BigUint64Array(1) };
  const { gpuLayers = -1, splitMode = "layer", tensorSplit } = flags;
  return {
    n_gpu_layers: gpuLayers,
    split_mode: SPLIT_MODES[splitMode],
    // If every share is zero, llama.cpp splits by free memory.
    tensor_split: Float32Array.from({ length: MAX_GPUS }, (_, gpu) => tensorSplit?.[gpu] ?? 0),
  };
}

/**
 * Opens a small context to measure the KV bytes of a token, which works for any architecture, and
 * to test which drafts the model supports.
 */
async function examine(
  model: Model,
  options: LlamaOptions,
): Promise<{ support: ReturnType<typeof inferDraftSupport>; bytesPerToken: number }> {
  const facts = model.facts();
  const refusal = new Error(
    `${options.path} is a ${facts.architecture} model, which cannot chat or complete text.`,
  );
  if (!facts.isCausal) throw refusal;
  const claimed = inferDraftSupport(facts);
  const cacheLimits = { branching: claimed.branching, caches: 1, nodes: 1 };
  using context = openContext(model, options, cacheLimits, CELL_BLOCK);
  if (!context.hasMemory) throw refusal;

  const [one, two] = [0, 1].map((position) => {
    context.decode([{ token: 0, position, ids: [0], wantsLogits: true }]);
    return context.stateBytes(0);
  });
  context.truncate(0, 0);
  const limits = { cacheLimits, kvTokens: CELL_BLOCK, contextLength: CELL_BLOCK };
  const engine = createEngine(model, context, limits, () => {});
  return { support: await confirm(engine, claimed), bytesPerToken: two! - one! };
}

function chooseCacheLimits(branching: Branching, maxRunning: number): CacheLimits {
  if (maxRunning > MAX_RUNNING)
    throw new Error(`With a GGUF model, --max-running can be ${MAX_RUNNING} at most.`);
  const caches = maxRunning + IDLE_CACHES[branching];
  // Any node of a tree may be a leaf, which needs an id. A chain of any length needs just one.
  const nodes = { tree: MAX_IDS - caches, chain: Number.POSITIVE_INFINITY, none: 0 }[branching];
  return { branching, caches, nodes };
}

function idsFor({ branching, caches, nodes }: CacheLimits): number {
  // During a fork, the source and the target both hold an id.
  return Math.min(MAX_IDS, caches + { tree: nodes, chain: caches, none: 1 }[branching]);
}

function openContext(
  model: Model,
  options: LlamaOptions,
  cacheLimits: CacheLimits,
  tokens: number,
): Context {
  const { threads, kvType = "f16" } = options;
  const cells = CELL_BLOCK * Math.ceil(tokens / CELL_BLOCK);
  const params = {
    n_ctx: cells,
    n_batch: cells,
    n_seq_max: idsFor(cacheLimits),
    n_threads: threads,
    n_threads_batch: threads,
    type_k: KV_TYPES[kvType],
    type_v: KV_TYPES[kvType],
    // Flash attention rounds keys and values to f16.
    flash_attn_type: kvType === "f32" ? FLASH_ATTENTION.off : FLASH_ATTENTION.auto,
  };
  const advice = tokens > CELL_BLOCK ? " Try a lower --kv-cache-mb, or fewer --gpu-layers." : "";
  return model.openContext(
    params,
    `A ${kvType} KV cache of ${cells} tokens cannot be made.${advice}`,
  );
}

function createEngine(
  model: Model,
  context: Context,
  limits: { cacheLimits: CacheLimits; kvTokens: number; contextLength: number },
  close: () => void,
): LlamaEngine {
  const { size: vocabSize, suppressed } = model.vocabulary();
  const ids = idsFor(limits.cacheLimits);
  return new LlamaEngine(context, { limits: { ...limits, vocabSize }, ids, suppressed, close });
}
