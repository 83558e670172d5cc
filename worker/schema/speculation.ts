/** The `speculation` field of requests and responses, which Outrider adds to every API. */
import { z } from "zod";
import { MAX_DRAFT_NODES } from "../../core/protocol/draft.ts";
import { count, flag, group, withDefault } from "./fields.ts";

const nodes = z.int().min(0).max(MAX_DRAFT_NODES);

export const speculationOptions = group({
  drafter: withDefault(z.enum(["auto", "none", "ngram", "model", "both"]), "auto"),
  max_nodes: withDefault(nodes.describe("The largest tree that one step verifies."), 32),
  min_nodes: withDefault(nodes.describe("Verify this many, whether or not it pays."), 0),
  edge_only: flag(false).describe("The backend waits for edge drafts, and makes none of its own."),
  verify: withDefault(
    z
      .enum(["match", "rejection"])
      .describe("Rejection sampling keeps the distribution, but not the seed's text."),
    "match",
  ),
  learn: flag(true).describe("Whether the answer joins the datastore."),
  trace: flag(false).describe("Each streamed chunk says who drafted its tokens."),
});

export const speculationCounts = z.object({
  steps: count.describe("Target passes that committed a token."),
  drafted: count,
  accepted: count,
  accepted_by: z.object({ edge: count, backend: count, device: count }),
  forecasts: count.optional().describe("With early exits: the forecasts that were sent."),
  screened: count.optional().describe("In hierarchical mode: tokens that the middle exit checked."),
});

export const trace = z.object({
  drafted: count,
  tokens: z.array(
    z.object({
      text: z.string(),
      reasoning: z.string().optional(),
      arguments: z.string().optional().describe("Of a tool call."),
      source: z.enum(["edge", "backend", "device", "target"]),
    }),
  ),
});

export type SpeculationOptions = z.infer<typeof speculationOptions>;
export type SpeculationCounts = z.infer<typeof speculationCounts>;
export type Trace = z.infer<typeof trace>;
