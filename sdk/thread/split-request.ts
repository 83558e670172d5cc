/** Checks a request in split mode, which no server sees. */
import { z } from "zod";
import { MAX_DRAFT_NODES } from "../../core/protocol/draft.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import {
  DEFAULT_COMPLETION_TOKENS,
  type Generation,
  GREEDY,
  MAX_STOP_LENGTH,
  MAX_STOPS,
  message,
} from "../../core/protocol/generation.ts";

const penalty = z.number().min(-2).max(2).default(0);
const nodes = z.int().min(0).max(MAX_DRAFT_NODES);
const stop = z.string().max(MAX_STOP_LENGTH);

const request = z
  .strictObject({
    prompt: z.string().optional(),
    messages: z.array(message).min(1).optional(),
    max_tokens: z.int().min(1).optional(),
    seed: z.int().default(() => Math.floor(Math.random() * 2 ** 31)),
    temperature: z.number().min(0).max(2).default(1),
    top_p: z.number().min(0).max(1).default(1),
    top_k: z.int().min(-1).default(0),
    min_p: z.number().min(0).max(1).default(0),
    presence_penalty: penalty,
    frequency_penalty: penalty,
    stop: z.union([stop, z.array(stop).max(MAX_STOPS)]).default([]),
    ignore_eos: z.boolean().default(false),
    speculation: z
      .strictObject({ max_nodes: nodes.default(16), min_nodes: nodes.default(0) })
      .prefault({}),
  })
  .refine(
    ({ prompt, messages }) => (prompt === undefined) !== !messages,
    "give a prompt or messages",
  );

export type SplitRequest = Pick<
  Generation,
  "input" | "sampling" | "maxTokens" | "stop" | "ignoreEos" | "speculation"
>;

export function readSplitRequest(params: unknown): SplitRequest {
  const { data, error } = request.safeParse(params);
  if (!data) {
    const { path, message } = error.issues[0]!;
    const field = path.join(".") || undefined;
    throw new OutriderError("invalid_request", `${field ?? "The request"}: ${message}.`, field);
  }
  const { prompt, messages, seed, temperature, speculation } = data;
  const maxNodes = speculation.max_nodes;
  return {
    input: messages ? { messages } : { text: prompt!.toWellFormed() },
    sampling: {
      ...GREEDY,
      seed,
      temperature,
      topK: Math.max(0, data.top_k),
      topP: data.top_p,
      minP: data.min_p,
      presencePenalty: data.presence_penalty,
      frequencyPenalty: data.frequency_penalty,
    },
    maxTokens: data.max_tokens ?? (messages ? undefined : DEFAULT_COMPLETION_TOKENS),
    stop: [data.stop].flat().filter(Boolean),
    ignoreEos: data.ignore_eos,
    speculation: { minNodes: Math.min(speculation.min_nodes, maxNodes), maxNodes, edgeOnly: false },
  };
}
