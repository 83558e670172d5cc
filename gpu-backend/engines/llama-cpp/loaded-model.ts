/** A GGUF model on its device, from which contexts and engines of any layout can be made. */
import type { CacheLimits } from "../../../core/scheduler/model.ts";
import { sum } from "../../../core/util/statistics.ts";
import { kvTokensIn, type Sizing } from "../engine.ts";
import type { BuildChoice } from "./choose-build.ts";
import type { Context } from "./ffi/context.ts";
import type { Gpu } from "./ffi/gpus.ts";
import { listTensors, Model, type ModelFacts } from "./ffi/model.ts";
import { fitMemory, type MemoryPlan } from "./fit-memory.ts";
import type { LlamaFlags } from "./flags.ts";
import {
  buildHeadParams,
  buildPlainParams,
  buildTargetParams,
  CELL_BLOCK,
  type ContextParams,
  countUbatchRows,
  GPU_PREFILL_CHUNK,
  HEAD_DEPTH,
  type Layout,
  MAX_IDS,
  MTP_CONTEXT,
} from "./layout.ts";
import { LlamaEngine } from "./llama-engine.ts";
import { MtpHead } from "./mtp-head.ts";
import { chooseGpus, placeWeights } from "./placement.ts";
import { canRunHead, hasState, type Strategy } from "./strategy.ts";
import { countReferenceTokens, type Reference, runReference } from "./trial.ts";

export interface LlamaOptions extends LlamaFlags, Sizing, BuildChoice {
  /** The model's first file, and all of its files. */
  path: string;
  paths: string[];
}

const HEAD_TENSOR = /\.nextn\.eh_proj\.weight$/;
const NO_LOADING = 0;

export class LoadedModel implements Disposable {
  readonly facts: ModelFacts;
  /** Where it computes, for the operator. */
  readonly device: string;
  /** Whether its file has an MTP head that it can draft with, and whether it has one at all. */
  readonly head: "usable" | "unusable" | "absent";
  /** Whether llama.cpp can roll its memory back at all. */
  readonly rollsBack: boolean;
  readonly #options: LlamaOptions;
  readonly #resources: DisposableStack;
  readonly #model: Model;
  /** The same model with no memory allocated, whose contexts only report their sizes. */
  readonly #outline: Model;
  readonly #isOnGpu: boolean;
  readonly #budgetBytes: number;

  constructor(options: LlamaOptions) {
    const { path, paths, draftHead = "auto" } = options;
    using resources = new DisposableStack();
    const gpus = chooseGpus(options);
    const placement = placeWeights(options, gpus);
    const tensors = paths.flatMap(listTensors);
    const hasHead = draftHead === "auto" && tensors.some((name) => HEAD_TENSOR.test(name));
    const outlineParams = { ...placement, no_alloc: true, load_mode: NO_LOADING };
    this.#options = options;
    this.#outline = resources.use(new Model(path, { ...outlineParams, load_mtp: hasHead }));
    this.facts = this.#outline.facts();
    if (hasHead && !tensors.some((name) => name.startsWith("blk.0.")))
      throw new Error(`${path} is only a draft head. Pass the model that it belongs to.`);
    this.rollsBack = this.#examineMemory();
    this.head = "absent";
    if (hasHead) this.head = this.rollsBack && this.#canOpenHead() ? "usable" : "unusable";
    this.#model = resources.use(
      new Model(path, { ...placement, load_mtp: this.head === "usable" }),
    );

    const { layers } = this.facts;
    const gpuLayers = Math.min(layers, options.gpuLayers ?? layers);
    const names = gpus.map((gpu) => gpu.name).join(", ");
    this.device = gpus.length ? `${names}, with ${gpuLayers} of ${layers} layers` : "CPU";
    this.#isOnGpu = gpus.length > 0;
    this.#budgetBytes = chooseBudget(options, gpuLayers === layers ? gpus : []);
    this.#resources = resources.move();
  }

  plan(strategy: Strategy): MemoryPlan {
    const options = this.#options;
    const measure = (params: ContextParams): number => {
      using context = this.#openContext(this.#outline, params);
      return context.cacheBytes;
    };
    return fitMemory({
      facts: this.facts,
      strategy,
      hasHead: this.head === "usable",
      sizing: options,
      budgetBytes: this.#budgetBytes,
      rollbackDepth: options.rollbackDepth,
      measure: (layout) =>
        measure(buildTargetParams(layout, options)) +
        (layout.hasHead ? measure(buildHeadParams(layout, options)) : 0),
    });
  }

  runReference(promptLength: number): Reference {
    const tokens = countReferenceTokens(promptLength);
    using context = this.#openContext(
      this.#model,
      buildPlainParams(this.facts, tokens, this.#options),
    );
    const reference = runReference(context, promptLength);
    if (Number.isFinite(reference.scale)) return reference;
    throw new Error(
      `This ${this.facts.architecture} model's logits are not numbers on ${this.device}.`,
    );
  }

  /** The engine's `close` frees its contexts, and leaves the model. */
  openEngine({ layout, kvTokens, contextLength }: MemoryPlan): {
    engine: LlamaEngine;
    warnings: string[];
    cacheBytes: number;
  } {
    using resources = new DisposableStack();
    const open = (build: typeof buildTargetParams): Context =>
      resources.use(this.#openContext(this.#model, build(layout, this.#options)));
    const target = open(buildTargetParams);
    const head = layout.hasHead ? open(buildHeadParams) : undefined;
    const cacheBytes = target.cacheBytes + (head?.cacheBytes ?? 0);
    if (cacheBytes > this.#budgetBytes)
      throw new Error(
        `This ${this.facts.architecture} model's caches do not keep to --kv-cache-mb.`,
      );
    if (head) target.outputHidden("all");

    const { size: vocabSize, suppressed } = this.#model.vocabulary();
    const cacheLimits = describeLimits(layout, this.#isOnGpu);
    const engine = new LlamaEngine(target, {
      limits: { vocabSize, contextLength, kvTokens, cacheLimits },
      layout,
      isOnGpu: this.#isOnGpu,
      suppressed,
      head: head && new MtpHead(head, layout.caches, cacheLimits.branching === "tree"),
      close: () => owned.dispose(),
    });
    const owned = resources.move();
    return {
      engine,
      warnings: [this.#model, target, head].flatMap((one) => one?.warnings ?? []),
      cacheBytes,
    };
  }

  [Symbol.dispose](): void {
    this.#resources.dispose();
  }

  /** Refuses a model that cannot generate text, and returns whether its memory rolls back. */
  #examineMemory(): boolean {
    const { facts } = this;
    const refusal = new Error(
      `${this.#options.path} is a ${facts.architecture} model, which cannot chat or complete text.`,
    );
    if (!facts.isCausal) throw refusal;
    const params = { ...buildPlainParams(facts, CELL_BLOCK, this.#options), n_rs_seq: 1 };
    using context = this.#openContext(this.#outline, params);
    if (!context.hasMemory) throw refusal;
    if (context.cacheBytes === 0)
      throw new Error(
        `llama.cpp did not report the size of this ${facts.architecture} model's cache.`,
      );
    return !hasState(facts) || context.rollbackDepth > 0;
  }

  /** The head's calls are not yet in llama.cpp's stable interface, so a build may lack them. */
  #canOpenHead(): boolean {
    if (!canRunHead(this.facts)) return false;
    const params = buildPlainParams(this.facts, CELL_BLOCK, this.#options);
    try {
      using context = this.#openContext(this.#outline, { ...params, ctx_type: MTP_CONTEXT });
      context.outputHidden("with logits");
      return true;
    } catch {
      return false;
    }
  }

  #openContext(model: Model, params: ContextParams): Context {
    const { kvType = "f16" } = this.#options;
    const advice =
      model === this.#model ? " Try a lower --kv-cache-mb, or fewer --gpu-layers." : "";
    const failure = `A ${kvType} KV cache of ${params.n_ctx} tokens cannot be made.${advice}`;
    return model.openContext(params, failure);
  }
}

/** By default, GPUs that hold every layer give half of their free memory. The rest is for compute buffers. */
function chooseBudget({ kvCacheMb }: Sizing, gpus: readonly Gpu[]): number {
  if (kvCacheMb === undefined && gpus.length > 0)
    return sum(gpus.map((gpu) => gpu.freeBytes())) / 2;
  return kvTokensIn(kvCacheMb, 1);
}

function describeLimits(layout: Layout, isOnGpu: boolean): CacheLimits {
  const { strategy, caches, running, depth, hasHead } = layout;
  const branching = depth === 0 ? "none" : strategy.branching;
  // Any node of a tree may be a leaf, which needs an id. Chains must fit one micro-batch.
  const nodes = { tree: MAX_IDS - caches, chain: countUbatchRows(layout) - running, none: 0 };
  return {
    branching,
    caches,
    running,
    nodes: nodes[branching],
    reuse: strategy.reuse,
    depth: Number.isFinite(depth) ? depth : undefined,
    headDepth: hasHead ? Math.min(HEAD_DEPTH, depth) : undefined,
    prefillChunk: isOnGpu ? GPU_PREFILL_CHUNK : undefined,
  };
}
