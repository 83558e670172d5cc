import { type Generation, GREEDY, NO_SPECULATION } from "../core/protocol/generation.ts";

/** Returns a request with every option off, for benchmarks that bypass the HTTP API. */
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
