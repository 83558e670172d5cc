/** What a backend needs to know to generate one answer. */
import { z } from "zod";
import { MAX_TOOLS, message, responseFormat, tool, toolChoice } from "./chat.ts";
import { MAX_DRAFT_NODES } from "./draft.ts";

export { type Message, message } from "./chat.ts";

export const MAX_TOKEN = 2 ** 24 - 2;
export const MAX_TOP_LOGPROBS = 20;
export const MAX_STOPS = 16;
export const MAX_STOP_LENGTH = 256;
export const MAX_STOP_TOKENS = 64;
/** OpenAI's limit on the answer to a prompt that sets none. */
export const DEFAULT_COMPLETION_TOKENS = 16;

const isToken = (value: unknown): boolean =>
  Number.isInteger(value) && (value as number) >= 0 && (value as number) <= MAX_TOKEN;

export const token = z.int().min(0).max(MAX_TOKEN);
/** Checked in one loop, without a copy: a list may hold a million. */
export const tokenList = z.custom<number[]>(
  (value) => Array.isArray(value) && value.every(isToken),
  "expected a list of token ids",
);

const input = z.union([
  z.object({ text: z.string() }),
  z.object({ messages: z.array(message).min(1) }),
  z.object({ tokens: tokenList }),
]);

/** Everything that decides a prompt's tokens. */
export const promptRequest = z.object({
  input,
  tools: z.array(tool).max(MAX_TOOLS).optional(),
  /** Absent: "auto". */
  toolChoice: toolChoice.optional(),
  /** More variables for the chat template: a JSON object, as text. */
  templateKwargs: z.string().optional(),
  /** "none" switches reasoning off, and any other value on. */
  reasoningEffort: z.string().optional(),
  /** The answer continues the last message. */
  continueFinalMessage: z.boolean().optional(),
  /** Absent: true. */
  addGenerationPrompt: z.boolean().optional(),
  /** Absent: true for text, and false for messages, whose template writes them. */
  addSpecialTokens: z.boolean().optional(),
  /** The answer fills the gap between a text input and this. */
  suffix: z.string().optional(),
  /** Only this many of the prompt's last tokens are kept. */
  truncatePromptTokens: z.int().min(1).optional(),
});

const sampling = z.object({
  seed: z.number(),
  choice: z.int32().min(0),
  temperature: z.number().min(0),
  topK: z.int().min(0),
  topP: z.number().min(0).max(1),
  minP: z.number().min(0).max(1),
  presencePenalty: z.number(),
  frequencyPenalty: z.number(),
  /** Absent: 1, which is no penalty. */
  repetitionPenalty: z.number().positive().optional(),
  logitBias: z.array(z.tuple([token, z.number()])),
});

const nodes = z.int().min(0).max(MAX_DRAFT_NODES);

const slo = z.object({
  ttftMs: z.number().positive().optional(),
  tpotMs: z.number().positive().optional(),
});

/** With `maxNodes` at 0 there is no speculation. */
export const speculation = z.object({
  minNodes: nodes,
  maxNodes: nodes,
  edgeOnly: z.boolean(),
  /** Absent: the controller chooses. */
  drafter: z.enum(["ngram", "model", "both"]).optional(),
  /** The edge's model samples its drafts, and they are verified by rejection sampling. */
  isSampled: z.boolean().optional(),
});

export const generation = promptRequest.extend({
  /** Absent: true. If false, the answer ends with its first call. */
  parallelToolCalls: z.boolean().optional(),
  responseFormat: responseFormat.optional(),
  /**
   * Whether the reader takes reasoning apart from content. Release 0.1 does not, so its answers keep
   * their reasoning in the text. A request with tools always does.
   */
  separateReasoning: z.boolean().optional(),
  prediction: z.string().optional(),
  sampling,
  /** The answer also ends when the context is full. */
  maxTokens: z.int().min(0).optional(),
  stop: z.array(z.string().min(1).max(MAX_STOP_LENGTH)).max(MAX_STOPS),
  /** More tokens that end the answer, as the model's end token does. */
  stopTokenIds: z.array(token).max(MAX_STOP_TOKENS).optional(),
  /** The text keeps the stop string that ended it. */
  includeStop: z.boolean().optional(),
  /** The text keeps the names of special tokens. */
  keepSpecialTokens: z.boolean().optional(),
  ignoreEos: z.boolean(),
  /** Absent: no log-probabilities. */
  topLogprobs: z.int().min(0).max(MAX_TOP_LOGPROBS).optional(),
  echo: z.boolean(),
  speculation,
  slo: slo.optional(),
  /** Cached prefixes are shared only within one scope, which always names the tenant. */
  cacheScope: z.string(),
});

export type Input = z.infer<typeof input>;
export type PromptRequest = z.infer<typeof promptRequest>;
export type PromptOptions = Omit<PromptRequest, "input">;
export type Sampling = z.infer<typeof sampling>;
export type Slo = z.infer<typeof slo>;
export type Generation = z.infer<typeof generation>;

/** The likeliest token, with every filter and penalty off. */
export const GREEDY: Sampling = {
  seed: 0,
  choice: 0,
  temperature: 0,
  topK: 0,
  topP: 1,
  minP: 0,
  presencePenalty: 0,
  frequencyPenalty: 0,
  logitBias: [],
};

export const NO_SPECULATION: Generation["speculation"] = {
  minNodes: 0,
  maxNodes: 0,
  edgeOnly: false,
};

export function isPenalised(sampling: Sampling): boolean {
  const { presencePenalty, frequencyPenalty, repetitionPenalty = 1 } = sampling;
  return presencePenalty !== 0 || frequencyPenalty !== 0 || repetitionPenalty !== 1;
}

/** A draft model that was asked for by name is always waited for. */
export function waitsForEdge({ edgeOnly, drafter }: Generation["speculation"]): boolean {
  return edgeOnly || namesModel({ drafter });
}

export function namesModel({ drafter }: Pick<Generation["speculation"], "drafter">): boolean {
  return drafter === "model" || drafter === "both";
}
