/** The API's requests and responses, with the names that they have on the wire. */

export interface ModelParam {
  model?: string;
}

export interface TextPart {
  type: "text";
  text: string;
}

export interface Message {
  role: "system" | "developer" | "user" | "assistant";
  content: string | TextPart[];
  name?: string;
}

export interface SpeculationParams {
  drafter?: "auto" | "none" | "ngram" | "model" | "both";
  max_nodes?: number;
  min_nodes?: number;
  edge_only?: boolean;
  /** Rejection sampling keeps the distribution, and not the seed's text. */
  verify?: "match" | "rejection";
  /** False keeps this answer out of the datastore. */
  learn?: boolean;
  /** Each streamed chunk says who drafted its tokens. */
  trace?: boolean;
}

export interface SharedParams extends ModelParam {
  max_tokens?: number;
  n?: number;
  seed?: number;
  temperature?: number;
  top_p?: number;
  top_k?: number;
  min_p?: number;
  presence_penalty?: number;
  frequency_penalty?: number;
  logit_bias?: Record<number, number>;
  stop?: string | string[];
  ignore_eos?: boolean;
  stream_options?: { include_usage?: boolean; continuous_usage_stats?: boolean };
  /** Text that the answer will probably resemble. */
  prediction?: { type: "content"; content: string | TextPart[] };
  speculation?: SpeculationParams;
  slo?: { ttft_ms?: number; tpot_ms?: number };
  session?: string;
  cache_salt?: string;
}

export interface CompletionParams extends SharedParams {
  prompt: string | string[] | number[] | number[][];
  logprobs?: number;
  echo?: boolean;
}

export interface ChatParams extends SharedParams {
  messages: Message[];
  max_completion_tokens?: number;
  logprobs?: boolean;
  top_logprobs?: number;
}

export interface Usage {
  prompt_tokens: number;
  completion_tokens: number;
  total_tokens: number;
  prompt_tokens_details: { cached_tokens: number };
  completion_tokens_details: {
    accepted_prediction_tokens: number;
    rejected_prediction_tokens: number;
  };
}

export interface Speculation {
  /** Target passes that committed a token. */
  steps: number;
  drafted: number;
  accepted: number;
  accepted_by: { edge: number; backend: number; device: number };
  /** In a staged mode, one of these. */
  forecasts?: number;
  screened?: number;
}

export interface Trace {
  drafted: number;
  tokens: { text: string; source: "edge" | "backend" | "device" | "target" }[];
}

export interface TokenLogprob {
  token: string;
  logprob: number;
  bytes: number[];
}

interface Choice {
  index: number;
  finish_reason: "stop" | "length" | null;
}

export interface TextChoice extends Choice {
  text: string;
  logprobs: {
    tokens: string[];
    token_logprobs: (number | null)[];
    top_logprobs: (Record<string, number> | null)[];
    text_offset: number[];
  } | null;
}

interface ChatChoice extends Choice {
  logprobs: { content: (TokenLogprob & { top_logprobs: TokenLogprob[] })[] } | null;
}

interface Reply<C> {
  id: string;
  created: number;
  model: string;
  system_fingerprint: string;
  choices: C[];
}

interface Totals {
  usage: Usage;
  /** Send it again to get the same text. */
  seed: number;
  speculation: Speculation;
}

/** The last chunk has `seed` and `speculation`, and `usage` if that was asked for. */
interface ChunkTotals extends Partial<Omit<Totals, "usage">> {
  usage?: Usage | null;
  trace?: Trace;
}

export type Completion = Reply<TextChoice> & Totals & { object: "text_completion" };
export type CompletionChunk = Reply<TextChoice> & ChunkTotals & { object: "text_completion" };
export type ChatCompletion = Reply<
  ChatChoice & { message: { role: "assistant"; content: string } }
> &
  Totals & { object: "chat.completion" };
export type ChatChunk = Reply<ChatChoice & { delta: { role?: "assistant"; content?: string } }> &
  ChunkTotals & { object: "chat.completion.chunk" };

export interface Model {
  id: string;
  context_length: number;
  drafter?: { id: string; digest: string; download_bytes: number; at_edge: boolean };
  split?: { digest: string; download_bytes: number };
}

export interface Lifetime {
  ttl_seconds?: number;
}

/** `speculation.learn` and `cache_salt` overrule whatever the token's holder sends. */
export interface TokenParams extends Lifetime {
  speculation?: { learn?: boolean };
  cache_salt?: string;
}

export interface SessionState {
  id: string;
  created_at: number;
  expires_at: number;
  messages: { role: string; content: string }[];
  last_turn: { number: number; state: "running" | "completed" | "failed" } | null;
}

export interface SessionToken {
  token: string;
  session: string;
  expires_at: number;
}

export interface DocumentsParams extends ModelParam {
  documents: string[];
}

export interface DatastoreStats {
  model: string;
  tokens: number;
  documents: number;
  segments: number;
  bytes: number;
  max_tokens: number;
}

export interface AddedDocuments extends DatastoreStats {
  added: { documents: number; tokens: number };
}
