/**
 * The API's requests and responses, with the names that they have on the wire.
 * Generated from the worker's schemas by scripts/generate-sdk-types.ts. Do not edit.
 */

export interface ModelParam {
  /** Optional where the pool has one model. */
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
  refusal?: string;
  reasoning_content?: string;
  /** On the last message, the same as continue_final_message. */
  prefix?: boolean;
}

export interface ToolResult {
  role: "tool";
  tool_call_id: string;
  content: string | TextPart[];
}

export type ToolChatMessage = Message | AnswerMessage | ToolResult;

export interface FunctionDefinition {
  name: string;
  description?: string;
  /** A JSON schema for the arguments. */
  parameters?: Record<string, unknown>;
  /** Constrain every call to the schema. */
  strict?: boolean;
}

export interface Tool {
  type: "function";
  function: FunctionDefinition;
}

export type ResponseFormat =
  | { type: "text" }
  | { type: "json_object" }
  | {
      type: "json_schema";
      json_schema: {
        name?: string;
        description?: string;
        schema?: Record<string, unknown>;
        /** The answer is constrained whatever this says. */
        strict?: boolean;
      };
    };

export interface SpeculationParams {
  drafter?: "auto" | "none" | "ngram" | "model" | "both";
  /** The largest tree that one step verifies. */
  max_nodes?: number;
  /** Verify this many, whether or not it pays. */
  min_nodes?: number;
  /** The backend waits for edge drafts, and makes none of its own. */
  edge_only?: boolean;
  /** Rejection sampling keeps the distribution, but not the seed's text. */
  verify?: "match" | "rejection";
  /** Whether the answer joins the datastore. */
  learn?: boolean;
  /** Each streamed chunk says who drafted its tokens. */
  trace?: boolean;
}

export interface SharedParams extends ModelParam {
  max_tokens?: number;
  /** Random if it is absent or -1. */
  seed?: number;
  temperature?: number;
  top_p?: number;
  /** 0 and -1 keep every token. */
  top_k?: number;
  min_p?: number;
  presence_penalty?: number;
  frequency_penalty?: number;
  /** Above 1, tokens of the prompt and the answer are less likely. */
  repetition_penalty?: number;
  /** Go on past the end-of-text token. */
  ignore_eos?: boolean;
  speculation?: SpeculationParams;
  slo?: { ttft_ms?: number; tpot_ms?: number };
  /** Prefixes are reused only under the same salt. */
  cache_salt?: string;
  n?: number;
  logit_bias?: Record<string, number>;
  stop?: string | string[];
  stop_token_ids?: number[];
  include_stop_str_in_output?: boolean;
  skip_special_tokens?: boolean;
  /** Keep only this many of the prompt's last tokens. */
  truncate_prompt_tokens?: number;
  response_format?: ResponseFormat;
  stream_options?: {
    include_usage?: boolean;
    /** With include_usage, every chunk has the usage so far. */
    continuous_usage_stats?: boolean;
  };
  /** Text that the answer will probably resemble. */
  prediction?: { type: "content"; content: string | TextPart[] };
  /** Send only the new turn of this conversation. */
  session?: string;
  /** Requests with one key go to one backend, to reuse its prefix cache. */
  prompt_cache_key?: string;
}

export interface CompletionParams extends SharedParams {
  prompt: string | number[] | string[] | number[][];
  /** The answer fills the gap between the prompt and this. */
  suffix?: string;
  max_completion_tokens?: number;
  logprobs?: number;
  echo?: boolean;
  /** Whether text gets the model's start token. */
  add_special_tokens?: boolean;
}

export interface ChatOptions extends SharedParams {
  /** "none" switches reasoning off. */
  reasoning_effort?: "none" | "minimal" | "low" | "medium" | "high" | "xhigh" | "max";
  /** Variables for the chat template, such as enable_thinking. */
  chat_template_kwargs?: Record<string, unknown>;
  /** The answer continues the last message. */
  continue_final_message?: boolean;
  add_generation_prompt?: boolean;
  /** Add the start token, which most templates write. */
  add_special_tokens?: boolean;
  /** By default, the rest of the context. */
  max_completion_tokens?: number;
  logprobs?: boolean;
  top_logprobs?: number;
}

export interface ChatParams extends ChatOptions {
  messages: Message[];
}

export interface ToolChatParams extends ChatOptions {
  messages: ToolChatMessage[];
  tools: Tool[];
  tool_choice?:
    | "auto"
    | "none"
    | "required"
    | { type: "function"; function: { name: string } }
    | {
        type: "allowed_tools";
        allowed_tools: {
          mode: "auto" | "required";
          tools: { type: "function"; function: { name: string } }[];
        };
      };
  /** If false, the answer ends with its first call. */
  parallel_tool_calls?: boolean;
}

export interface Lifetime {
  /** How long the session outlives its last turn. */
  ttl_seconds?: number;
}

export interface TokenParams extends Lifetime {
  speculation?: {
    /** Overrides what the token's holder sends. */
    learn?: boolean;
  };
  /** Overrides what the token's holder sends. */
  cache_salt?: string;
}

export interface DocumentsParams extends ModelParam {
  documents: string[];
}

export interface Usage {
  prompt_tokens: number;
  completion_tokens: number;
  total_tokens: number;
  prompt_tokens_details: { cached_tokens: number };
  completion_tokens_details: {
    accepted_prediction_tokens: number;
    rejected_prediction_tokens: number;
    reasoning_tokens?: number;
  };
}

export interface Speculation {
  /** Target passes that committed a token. */
  steps: number;
  drafted: number;
  accepted: number;
  accepted_by: { edge: number; backend: number; device: number };
  /** With early exits: the forecasts that were sent. */
  forecasts?: number;
  /** In hierarchical mode: tokens that the middle exit checked. */
  screened?: number;
}

export interface Trace {
  drafted: number;
  tokens: {
    text: string;
    reasoning?: string;
    /** Of a tool call. */
    arguments?: string;
    source: "edge" | "backend" | "device" | "target";
  }[];
}

export interface TokenLogprob {
  token: string;
  logprob: number;
  bytes: number[];
}

export interface TextChoice {
  index: number;
  finish_reason: "stop" | "length" | null;
  text: string;
  logprobs: {
    tokens: string[];
    token_logprobs: (number | null)[];
    top_logprobs: (Record<string, number> | null)[];
    text_offset: number[];
  } | null;
}

export interface Completion {
  id: string;
  /** Seconds since 1970. */
  created: number;
  model: string;
  system_fingerprint: string;
  usage: Usage;
  /** Send it again to get the same text. */
  seed: number;
  speculation: Speculation;
  object: "text_completion";
  choices: TextChoice[];
}

export interface CompletionChunk {
  id: string;
  /** Seconds since 1970. */
  created: number;
  model: string;
  system_fingerprint: string;
  /** In the last chunk, if stream_options asks for it. */
  usage?: Usage | null;
  /** In the last chunk. Send it again to get the same text. */
  seed?: number;
  /** In the last chunk. */
  speculation?: Speculation;
  trace?: Trace;
  object: "text_completion";
  choices: TextChoice[];
}

export interface ChatCompletion {
  id: string;
  /** Seconds since 1970. */
  created: number;
  model: string;
  system_fingerprint: string;
  usage: Usage;
  /** Send it again to get the same text. */
  seed: number;
  speculation: Speculation;
  object: "chat.completion";
  choices: {
    index: number;
    finish_reason: "stop" | "length" | null;
    logprobs: {
      content: { token: string; logprob: number; bytes: number[]; top_logprobs: TokenLogprob[] }[];
      refusal?: null;
    } | null;
    message: { role: "assistant"; content: string; refusal?: null; reasoning_content?: string };
  }[];
}

export interface ChatChunk {
  id: string;
  /** Seconds since 1970. */
  created: number;
  model: string;
  system_fingerprint: string;
  /** In the last chunk, if stream_options asks for it. */
  usage?: Usage | null;
  /** In the last chunk. Send it again to get the same text. */
  seed?: number;
  /** In the last chunk. */
  speculation?: Speculation;
  trace?: Trace;
  object: "chat.completion.chunk";
  choices: {
    index: number;
    finish_reason: "stop" | "length" | null;
    logprobs: {
      content: { token: string; logprob: number; bytes: number[]; top_logprobs: TokenLogprob[] }[];
      refusal?: null;
    } | null;
    delta: { role?: "assistant"; content?: string; reasoning_content?: string };
  }[];
}

export interface ToolCall {
  id: string;
  type: "function";
  function: {
    name: string;
    /** JSON, as the model wrote it. */
    arguments: string;
  };
}

export interface AnswerMessage {
  role: "assistant";
  /** Null if the answer has only calls. */
  content: string | null;
  refusal?: null;
  reasoning_content?: string;
  tool_calls?: ToolCall[];
}

export interface ToolChatCompletion {
  id: string;
  /** Seconds since 1970. */
  created: number;
  model: string;
  system_fingerprint: string;
  usage: Usage;
  /** Send it again to get the same text. */
  seed: number;
  speculation: Speculation;
  object: "chat.completion";
  choices: {
    index: number;
    finish_reason: "stop" | "length" | "tool_calls" | null;
    logprobs: {
      content: { token: string; logprob: number; bytes: number[]; top_logprobs: TokenLogprob[] }[];
      refusal?: null;
    } | null;
    message: AnswerMessage;
  }[];
}

export interface ToolChatChunk {
  id: string;
  /** Seconds since 1970. */
  created: number;
  model: string;
  system_fingerprint: string;
  /** In the last chunk, if stream_options asks for it. */
  usage?: Usage | null;
  /** In the last chunk. Send it again to get the same text. */
  seed?: number;
  /** In the last chunk. */
  speculation?: Speculation;
  trace?: Trace;
  object: "chat.completion.chunk";
  choices: {
    index: number;
    finish_reason: "stop" | "length" | "tool_calls" | null;
    logprobs: {
      content: { token: string; logprob: number; bytes: number[]; top_logprobs: TokenLogprob[] }[];
      refusal?: null;
    } | null;
    delta: {
      role?: "assistant";
      content?: string;
      reasoning_content?: string;
      tool_calls?: {
        index: number;
        /** In a call's first delta, with its type and name. */
        id?: string;
        type?: "function";
        function: { name?: string; arguments: string };
      }[];
    };
  }[];
}

export interface Model {
  id: string;
  object?: "model";
  /** Seconds since 1970. */
  created?: number;
  owned_by?: string;
  context_length: number;
  /** Whether the model has one of its own. */
  chat_template?: boolean;
  drafter?: { digest: string; download_bytes: number; id: string; at_edge: boolean };
  split?: { digest: string; download_bytes: number };
}

export interface SessionState {
  id: string;
  object?: "session";
  /** Seconds since 1970. */
  created_at: number;
  /** Seconds since 1970. */
  expires_at: number;
  messages: {
    role: string;
    content: string;
    name?: string;
    reasoning_content?: string;
    tool_calls?: ToolCall[];
    tool_call_id?: string;
  }[];
  last_turn: { number: number; state: "running" | "completed" | "failed" } | null;
}

export interface SessionToken {
  object?: "session.token";
  token: string;
  session: string;
  /** Seconds since 1970. */
  expires_at: number;
}

export interface DatastoreStats {
  object?: "datastore";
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
