/** The sizes of a llama.cpp context, and the parameters that create it. */
import type { ModelFacts } from "./ffi/model.ts";
import type { CONTEXT_PARAMS, Fields } from "./ffi/structs.ts";
import { KV_TYPES, type LlamaFlags } from "./flags.ts";
import { hasState, needsFlashAttention, type Strategy } from "./strategy.ts";

export interface Layout {
  facts: ModelFacts;
  strategy: Strategy;
  /** The KV cells in each pool. */
  cells: number;
  /** How many caches can exist, and how many of them can be in one pass. */
  caches: number;
  running: number;
  /** The longest chain of draft tokens. Infinity if the memory sets no limit. */
  depth: number;
  hasHead: boolean;
}

export type ContextParams = Fields<typeof CONTEXT_PARAMS>;
type Settings = Pick<LlamaFlags, "kvType"> & { threads: number };

/** llama.cpp has this many sequence ids, for caches and for the leaves of trees. */
export const MAX_IDS = 256;
/** llama.cpp rounds a pool up to a multiple of this. */
export const CELL_BLOCK = 256;
/** The most rows in one call. It sizes the buffer of hidden states, so it is not the whole cache. */
export const BATCH_ROWS = 4096;
/** llama.cpp cuts a call into micro-batches of this many rows, each one pass over the weights. */
const UBATCH_ROWS = 512;
/** Several micro-batches, so that a prompt keeps a GPU busy, or all the GPUs that split its layers. */
export const GPU_PREFILL_CHUNK = 2048;
export const HEAD_DEPTH = 4;
const FLASH_ATTENTION = { auto: -1, off: 0, on: 1 };
export const MTP_CONTEXT = 1;

export function roundUpCells(tokens: number): number {
  return CELL_BLOCK * Math.ceil(tokens / CELL_BLOCK);
}

/** Whether llama.cpp makes micro-batches only of sequences with equally many rows. */
export function batchesEqualLengths({
  facts,
  strategy,
}: Pick<Layout, "facts" | "strategy">): boolean {
  return hasState(facts) || strategy.pools !== "unified";
}

/** Whether caches share the cells of their sliding windows. See `SequenceMemory`. */
export function sharesWindows({ facts, strategy }: Layout): boolean {
  return facts.window > 0 && !batchesEqualLengths({ facts, strategy });
}

export function countPools({ strategy, caches }: Layout): number {
  return strategy.pools === "unified" ? 1 : caches;
}

export function countIds(layout: Layout): number {
  const { facts, strategy, caches } = layout;
  if (strategy.branching === "tree") return MAX_IDS;
  if (!sharesWindows(layout)) return caches;
  // llama.cpp has one window of cells for each id. The spare ids make room for shared cells that
  // have left their windows and are not yet trimmed, and one of them is used while trimming.
  const untrimmed = Math.min(caches / 2, caches / 8 + GPU_PREFILL_CHUNK / 2 / facts.window);
  return caches + Math.ceil(untrimmed) + 1;
}

/** The cells in each pool that are set aside for the rows that pad chains to one length. */
export function countPaddingCells(layout: Omit<Layout, "cells">): number {
  if (!batchesEqualLengths(layout)) return 0;
  return layout.depth * (layout.strategy.pools === "unified" ? layout.running : 1);
}

/** A micro-batch must hold every running sequence's padded chain. */
export function countUbatchRows(layout: Layout): number {
  const chains = batchesEqualLengths(layout) ? layout.running * (layout.depth + 1) : 0;
  return Math.max(UBATCH_ROWS, chains);
}

export function buildTargetParams(layout: Layout, settings: Settings): ContextParams {
  return {
    ...buildCommonParams(layout.facts, settings),
    n_ctx: layout.cells * countPools(layout),
    n_ubatch: countUbatchRows(layout),
    n_seq_max: countIds(layout),
    n_rs_seq: hasState(layout.facts) ? layout.depth : 0,
    kv_unified: layout.strategy.pools === "unified",
  };
}

/** The head caches the same tokens as the target, and its own draft after each running sequence. */
export function buildHeadParams(layout: Layout, settings: Settings): ContextParams {
  const draftCells = layout.running * HEAD_DEPTH;
  return {
    ...buildCommonParams(layout.facts, settings),
    ctx_type: MTP_CONTEXT,
    n_ctx: roundUpCells(layout.cells * countPools(layout) + draftCells),
    n_seq_max: layout.caches,
    kv_unified: true,
    swa_full: true,
  };
}

/** One sequence with llama.cpp's defaults, as the model's authors test it. */
export function buildPlainParams(
  facts: ModelFacts,
  tokens: number,
  settings: Settings,
): ContextParams {
  return { ...buildCommonParams(facts, settings), n_ctx: roundUpCells(tokens) };
}

function buildCommonParams(
  facts: ModelFacts,
  { threads, kvType = "f16" }: Settings,
): ContextParams {
  // Flash attention rounds keys and values to f16.
  const flashAttention = kvType === "f32" ? FLASH_ATTENTION.off : FLASH_ATTENTION.auto;
  return {
    n_batch: BATCH_ROWS,
    n_threads: threads,
    n_threads_batch: threads,
    type_k: KV_TYPES[kvType],
    type_v: KV_TYPES[kvType],
    flash_attn_type: needsFlashAttention(facts) ? FLASH_ATTENTION.on : flashAttention,
    swa_full: false,
  };
}
