import { type Generation, GREEDY, NO_SPECULATION } from "../core/protocol/generation.ts";

/** A request with every option off, for benchmarks that go round the API. */
export function plainGeneration(sampling: Partial<Generation["sampling"]> = {}): Generation {
  return {
    input: { tokens: [1] },
    sampling: { ...GREEDY, ...sampling },
    stop: [],
    ignoreEos: false,
    echo: false,
    speculation: NO_SPECULATION,
    cacheScope: "",
  };
}
