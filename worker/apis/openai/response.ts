/** The response fields that chat and completions share. */
import { z } from "zod";
import { count, seconds } from "../../schema/fields.ts";
import { speculationCounts, trace } from "../../schema/speculation.ts";

export const usage = z.object({
  prompt_tokens: count,
  completion_tokens: count,
  total_tokens: count,
  prompt_tokens_details: z.object({ cached_tokens: count }),
  completion_tokens_details: z.object({
    accepted_prediction_tokens: count,
    rejected_prediction_tokens: count,
    reasoning_tokens: count.optional(),
  }),
});

export const choiceBase = z.object({
  index: count,
  finish_reason: z.enum(["stop", "length"]).nullable(),
});

const head = z.object({
  id: z.string(),
  created: seconds,
  model: z.string(),
  system_fingerprint: z.string(),
});
const seed = z.number().describe("Send it again to get the same text.");

export const responseBase = head.extend({ usage, seed, speculation: speculationCounts });

export const chunkBase = head.extend({
  usage: usage.nullish().describe("In the last chunk, if stream_options asks for it."),
  seed: seed.optional().describe("In the last chunk. Send it again to get the same text."),
  speculation: speculationCounts.optional().describe("In the last chunk."),
  trace: trace.optional(),
});

export type Usage = z.infer<typeof usage>;
