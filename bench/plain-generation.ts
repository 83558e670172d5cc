import type { Generation } from "../core/generation.ts";

/** A request with every option off, for benchmarks that go round the API. */
export function plainGeneration(sampling: Partial<Generation["sampling"]> = {}): Generation {
  return {
    input: { tokens: [1] },
    sampling: {
      ...{ seed: 0, choice: 0, temperature: 0, topK: 0, topP: 1, minP: 0 },
      ...{ presencePenalty: 0, frequencyPenalty: 0, logitBias: [], ...sampling },
    },
    stop: [],
    ignoreEos: false,
    echo: false,
    speculation: { minNodes: 0, maxNodes: 0, edgeOnly: false },
    cacheScope: "",
  };
}
