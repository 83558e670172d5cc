/**
 * The structs that llama.cpp takes by value, as in the llama.h of LLAMA_VERSION. Each field lists
 * its default value. `checkLayout` compares those with the library's, to detect a changed layout.
 */
import koffi, { type TypeObject } from "koffi";

type Value = number | boolean | null;
type Layout = Record<string, readonly [type: string, expected: Value]>;
export type Fields<L extends Layout> = Partial<Record<keyof L, unknown>>;

const NULL = ["void *", null] as const;

export const MODEL_PARAMS = {
  devices: NULL,
  tensor_buft_overrides: NULL,
  n_gpu_layers: ["int32", -1],
  split_mode: ["int", 1],
  load_mode: ["int", -1],
  lazy_mode: ["int", 1],
  main_gpu: ["int32", 0],
  tensor_split: NULL,
  progress_callback: NULL,
  progress_callback_user_data: NULL,
  kv_overrides: NULL,
  vocab_only: ["bool", false],
  check_tensors: ["bool", false],
  use_extra_bufts: ["bool", true],
  no_host: ["bool", false],
  no_alloc: ["bool", false],
  load_mtp: ["bool", false],
} as const satisfies Layout;

export const CONTEXT_PARAMS = {
  n_ctx: ["uint32", 512],
  n_batch: ["uint32", 2048],
  n_ubatch: ["uint32", 512],
  n_seq_max: ["uint32", 1],
  n_rs_seq: ["uint32", 0],
  n_outputs_max: ["uint32", 0],
  n_outputs_max_per_seq: ["uint32", 1],
  n_threads: ["int32", 4],
  n_threads_batch: ["int32", 4],
  ctx_type: ["int", 0],
  rope_scaling_type: ["int", -1],
  pooling_type: ["int", -1],
  attention_type: ["int", -1],
  flash_attn_type: ["int", -1],
  rope_freq_base: ["float", 0],
  rope_freq_scale: ["float", 0],
  yarn_ext_factor: ["float", -1],
  yarn_attn_factor: ["float", -1],
  yarn_beta_fast: ["float", -1],
  yarn_beta_slow: ["float", -1],
  yarn_orig_ctx: ["uint32", 0],
  defrag_thold: ["float", -1],
  cb_eval: NULL,
  cb_eval_user_data: NULL,
  type_k: ["int", 1],
  type_v: ["int", 1],
  moe_cache_size: ["size_t", 0],
  abort_callback: NULL,
  abort_callback_data: NULL,
  embeddings: ["bool", false],
  offload_kqv: ["bool", true],
  no_perf: ["bool", true],
  op_offload: ["bool", true],
  swa_full: ["bool", true],
  kv_unified: ["bool", false],
  samplers: NULL,
  n_samplers: ["size_t", 0],
  ctx_other: NULL,
} as const satisfies Layout;

export const modelParams = defineStruct(MODEL_PARAMS);
export const contextParams = defineStruct(CONTEXT_PARAMS);
export const ggufParams = koffi.struct({ no_alloc: "bool", ctx: "void *" });
export const batch = koffi.struct({
  n_tokens: "int32",
  token: "void *",
  embd: "void *",
  pos: "void *",
  n_seq_id: "void *",
  seq_id: "void *",
  logits: "void *",
});

export function checkLayout(layout: Layout, defaults: Record<string, unknown>): void {
  for (const [field, [, expected]] of Object.entries(layout)) {
    if (defaults[field] === expected) continue;
    throw new Error(
      `This llama.cpp lays out its structs differently: ${field} reads ${defaults[field]}, not ${expected}.`,
    );
  }
}

function defineStruct(layout: Layout): TypeObject {
  const fields = Object.entries(layout).map(([field, [type]]) => [field, type]);
  return koffi.struct(Object.fromEntries(fields));
}
