/**
 * How the engine uses a model's memory. The architecture suggests a strategy, and each check that
 * the trial at start-up fails gives a more cautious one.
 */
import type { Branching, CacheLimits } from "../../../core/scheduler/model.ts";
import type { TrialCheck } from "../engine.ts";
import type { ModelFacts } from "./ffi/model.ts";

export interface Strategy {
  /** All sequences share one pool of KV cells, or each has its own, or there is only one. */
  pools: "unified" | "separate" | "single";
  branching: Branching;
  reuse: NonNullable<CacheLimits["reuse"]>;
}

/**
 * In a unified cache MiniMax M3 runs dense attention in place of sparse, and DeepSeek V4 gives each
 * sequence the whole pool anyway.
 */
const NEEDS_SEPARATE_POOLS = new Set(["minimax-m3", "deepseek4", "deepseek41"]);

/** The architectures for which llama.cpp builds the graph of an MTP head. */
const RUNS_HEAD = new Set(
  `bailingmoe3 cohere2moe deepseek2 deepseek32 deepseek4 deepseek41 glm-dsa glm4moe glm5-next hy_v3
  mellum mimo2 nemotron_h_moe qwen35 qwen35moe qwen3next qwen4exp step35`.split(/\s+/),
);

export function hasState({ isRecurrent, isHybrid }: ModelFacts): boolean {
  return isRecurrent || isHybrid;
}

/** Without flash attention, MiniMax M3 also runs dense attention in place of sparse. */
export function needsFlashAttention({ architecture }: ModelFacts): boolean {
  return architecture === "minimax-m3";
}

/** Several MTP layers are trained to run in turn, which the engine does not do. */
export function canRunHead({ architecture, headLayers }: ModelFacts): boolean {
  return headLayers === 1 && RUNS_HEAD.has(architecture);
}

export function inferStrategy(facts: ModelFacts): Strategy {
  const pools = NEEDS_SEPARATE_POOLS.has(facts.architecture) ? "separate" : "unified";
  // A state or a window describes only the end of its sequence, so it cannot be cut short.
  if (hasState(facts) || facts.window > 0)
    return { pools, branching: "chain", reuse: "checkpoint" };
  return { pools, branching: pools === "unified" ? "tree" : "chain", reuse: "any" };
}

/** Returns what to try after a failed check and what that costs, or undefined if nothing is left. */
export function fallBack(
  strategy: Strategy,
  failed: TrialCheck["name"],
): { strategy: Strategy; consequence: string } | undefined {
  const { pools, branching, reuse } = strategy;
  const change = (changes: Partial<Strategy>, consequence: string) => ({
    strategy: { ...strategy, ...changes },
    consequence,
  });
  if (failed === "drafts" && branching === "tree")
    return change({ branching: "chain" }, "drafts are chains, not trees");
  if (failed === "drafts")
    return change({ branching: "none" }, "it is decoded without speculation");
  if (failed === "reuse" && reuse === "any")
    return change({ reuse: "checkpoint" }, "prefixes are reused only at checkpoints");
  if (failed === "reuse") return change({ reuse: "none" }, "prefixes are not reused");
  if (pools === "unified") {
    const chain = branching === "tree" ? "chain" : branching;
    return change({ pools: "separate", branching: chain }, "each sequence has a cache of its own");
  }
  if (pools === "separate")
    return change({ pools: "single", reuse: "none" }, "it runs one sequence at a time");
  return undefined;
}
