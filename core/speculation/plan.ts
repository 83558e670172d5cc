import { type Generation, waitsForEdge } from "../protocol/generation.ts";
import type { Supply } from "./wait-or-step.ts";

/** A node is cheap if this acceptance probability repays the time to verify it. */
export const CHEAP_ACCEPT_PROB = 0.04;

/**
 * The controller's terms for the next round of drafts. It makes a new plan at each step, and never
 * changes one that it has handed out.
 */
export interface SpeculationPlan {
  /** The acceptance probability above which a draft token is worth the time to verify it. */
  readonly minAcceptProb: number;
  /**
   * How many of a draft's first nodes are cheap, whatever `minAcceptProb` says of later ones. On a
   * CPU the first few rows of a step cost about as much as one, and each further row much more.
   */
  readonly cheapNodes: number;
  /** The deepest draft that is worth making. 0 turns speculation off. */
  readonly depth: number;
  /** The batch's expected throughput. */
  readonly tokensPerMs: number;
  /** The time that one more draft token adds to a step. */
  readonly nodeMs: number;
  /** A step's time without any drafts or prefill. */
  readonly plainMs: number;
  /** The longest step that the batch's deadlines allow. */
  readonly limitMs: number;
  /** The tokens that the batch could have generated while the backend drafts one node. */
  readonly draftNodeTokens: number;
  /** The remote drafts that the next step will wait for. */
  readonly awaited: ReadonlySet<Supply>;
}

/** Whether a request demands drafts, whatever the plan says. */
export function overrulesController(settings: Generation["speculation"]): boolean {
  return waitsForEdge(settings) || settings.minNodes > 0;
}
