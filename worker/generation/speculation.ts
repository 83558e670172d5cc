import { whyNotAtEdge } from "../../core/modes/draft-model/drafter-files.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import { type Generation, NO_SPECULATION } from "../../core/protocol/generation.ts";
import type { GenerationRequest } from "../apis/adapter.ts";

/**
 * Below this temperature, rejection sampling accepts the same tokens as matching does, and its
 * weights would overflow.
 */
const MIN_SAMPLED_TEMPERATURE = 0.01;

/**
 * Turns a request's `speculation` options into the settings that the backend takes. Throws if they
 * ask for a draft model that can run neither at the edge nor on a device.
 */
export function resolveSpeculation(
  request: GenerationRequest,
  model: ModelInfo,
): Generation["speculation"] {
  const {
    drafter,
    verify,
    min_nodes,
    max_nodes: maxNodes,
    edge_only: edgeOnly,
  } = request.speculation;
  if (drafter === "none" || maxNodes === 0) return NO_SPECULATION;
  const problem = whyNotAtEdge(model);
  const mayHaveDevice = model.drafter && request.session !== undefined && !edgeOnly;
  if (problem && (drafter === "model" || drafter === "both") && !mayHaveDevice) {
    const field = "speculation.drafter";
    throw new OutriderError("unsupported_parameter", `${field}: ${problem}`, field);
  }
  const nodes = { minNodes: Math.min(min_nodes, maxNodes), maxNodes, edgeOnly };
  // Only a draft model samples its drafts. Any other draft has the same acceptance probability under
  // both rules, so it is verified by matching.
  const canSample =
    !problem &&
    ["auto", "model"].includes(drafter) &&
    request.sampling.temperature >= MIN_SAMPLED_TEMPERATURE;
  if (verify === "rejection" && canSample) return { ...nodes, drafter: "model", isSampled: true };
  return drafter === "auto" ? nodes : { ...nodes, drafter };
}
