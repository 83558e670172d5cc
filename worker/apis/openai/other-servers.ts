/**
 * Fields that vLLM, SGLang and llama-server add to chat and completions, and that Outrider has under
 * another name, need not act on, or lacks.
 */
import { z } from "zod";
import { flag, ignored, optional, text, unsupported } from "../../schema/fields.ts";
import { repetitionPenalty } from "../common/request.ts";
import { constraintAliases } from "./response-format.ts";

const ALIASES = {
  ...constraintAliases,
  n_predict: optional(z.int().min(-1).describe("The same as max_tokens.")),
  repeat_penalty: optional(repetitionPenalty.describe("The same as repetition_penalty.")),
  repeat_last_n: optional(
    z.int().min(-1).describe("-1 is the whole context, and 0 is none of it."),
  ),
  min_tokens: optional(z.int().min(0).describe("Only with ignore_eos, and no way to stop early.")),
  no_stop_trim: flag(false).describe("The same as include_stop_str_in_output."),
  extra_key: optional(text.max(256).describe("The same as cache_salt.")),
};

/** None of these can change the answer. */
const IGNORED = [
  // Labels
  "user metadata safety_identifier request_id rid session_id custom_labels",
  // Scheduling and caching
  "service_tier store priority cache_prompt id_slot n_keep n_discard n_cache_reuse keep_alive",
  "prompt_cache_options prompt_cache_retention routed_dp_rank data_parallel_rank",
  // How a response is delivered, and statistics that are always sent or only advise
  "stream_interval stream_reasoning sse_ping_interval timings_per_token return_progress usage",
  "return_cached_tokens_details return_spec_tokens_details",
  // Settings of features that are refused when they are on
  "length_penalty early_stopping dynatemp_exponent mirostat_tau mirostat_eta xtc_threshold",
  "dry_base dry_allowed_length dry_penalty_last_n dry_sequence_breakers",
  "media_io_kwargs mm_processor_kwargs routed_experts_start_len routed_experts_prompt_start",
  // Choices of implementation
  "guided_decoding_backend backend_sampling spaces_between_special_tokens",
].flatMap((names) => names.split(" "));

/** Each of these is refused by name, unless it is null or has one of the values that turn it off. */
const OFF_VALUES: Record<string, unknown[]> = {
  // Search and sampling
  best_of: [1],
  n_cmpl: [1],
  use_beam_search: [false],
  do_sample: [true],
  min_keep: [0, 1],
  typical_p: [1],
  tfs_z: [1],
  top_a: [0],
  top_n_sigma: [-1, 0],
  dynatemp_range: [0],
  dry_multiplier: [0],
  xtc_probability: [0],
  mirostat: [0],
  samplers: [[]],
  allowed_token_ids: [[]],
  bad_words: [[]],
  logits_processors: [[]],
  custom_logit_processor: [""],
  custom_params: [{}],
  vllm_xargs: [{}],
  watermarking: [false],
  watermark: [{ enabled: false }],
  // Other ways to end or constrain an answer
  stop_regex: ["", []],
  repetition_detection: [],
  t_max_predict_ms: [0, -1],
  n_indent: [0],
  thinking_token_budget: [-1],
  ebnf: [""],
  structural_tag: [""],
  guided_whitespace_pattern: [""],
  // Other inputs and models
  input_ids: [],
  prompt_embeds: [],
  truncation_side: ["left"],
  lora: [[]],
  lora_path: [""],
  session_params: [{}],
  kv_transfer_params: [{}],
  // More in the response
  prompt_logprobs: [],
  logprob_token_ids: [[]],
  n_probs: [0],
  post_sampling_probs: [false],
  response_fields: [[]],
  return_tokens: [false],
  return_token_ids: [false],
  return_tokens_as_token_ids: [false],
  return_prompt_token_ids: [false],
  return_prompt_text: [false],
  return_hidden_states: [false],
  return_routed_experts: [false],
  return_meta_info: [false],
};

const unusedFields = Object.fromEntries([
  ...IGNORED.map((name) => [name, ignored]),
  ...Object.entries(OFF_VALUES).map(([name, values]) => [name, unsupported(...values)]),
]) as Record<never, never>;

export const otherServersFields = { ...ALIASES, ...unusedFields };
