/** What a request's `speculation` means for this model. */

import { whyNotAtEdge } from "../../core/modes/draft-model/drafter-files.ts";
import { OutriderError } from "../../core/protocol/errors.ts";
import type { ModelInfo } from "../../core/protocol/frames.ts";
import { type Generation, NO_SPECULATION } from "../../core/protocol/generation.ts";
import type { CompletionRequest } from "../schema/requests.ts";

type Asked = Pick<CompletionRequest, "speculation" | "session" | "temperature">;

/** Below this the two rules are one, and the sampled rule's weights would overflow. */
const LEAST_SAMPLED_TEMPERATURE = 0.01;

export function resolveSpeculation(request: Asked, model: ModelInfo): Generation["speculation"] {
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
  // A draft that was not sampled has the same chance under either rule, so it is matched.
  const canSample =
    !problem &&
    ["auto", "model"].includes(drafter) &&
    request.temperature >= LEAST_SAMPLED_TEMPERATURE;
  if (verify === "rejection" && canSample) return { ...nodes, drafter: "model", isSampled: true };
  return drafter === "auto" ? nodes : { ...nodes, drafter };
}
