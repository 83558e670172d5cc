import { CHEAP_ACCEPT_PROB } from "../../speculation/plan.ts";
import type { DecodeCandidate } from "./decode-candidate.ts";
import { EMPTY_STEP, type StepCost, type StepShape, withNodes, withSequence } from "./step-cost.ts";

type Decode = Omit<DecodeCandidate, "deadline">;

export interface BudgetLimits {
  maxNodes: number;
  limitMs: number;
  /** The prefill that shares the step. It changes what a node costs, but its own time is not counted. */
  prefill: StepShape;
}

export interface Budget {
  /** How many nodes to verify for each sequence. */
  nodes: number[];
  /** The step's expected throughput. */
  tokensPerMs: number;
  /** The acceptance probability above which a node is worth the time to verify it. */
  minAcceptProb: number;
  /** How many nodes each sequence could verify in next to no time. */
  cheapNodes: number;
  /** The time that one more node would add. */
  nodeMs: number;
  /** The step's time without any nodes or prefill. */
  plainMs: number;
}

export const NO_LIMITS: BudgetLimits = {
  maxNodes: Number.POSITIVE_INFINITY,
  limitMs: Number.POSITIVE_INFINITY,
  prefill: EMPTY_STEP,
};

/**
 * A node's time is the lower of its averages over these many more nodes. The long span smooths over
 * the jumps in a kernel's cost, and the short one finds rows that cost next to nothing.
 */
const SLOPE_SPANS = [2, 12];
/** The threshold never falls below this, because no node is free, whatever the cost model says. */
const LOWEST_ACCEPT_PROB = 0.004;
/** If more nodes than this are cheap, the threshold is low anyway. */
const MAX_CHEAP_NODES = 5;

/**
 * Decides how many nodes of each draft to verify. The likeliest nodes of the whole batch are taken
 * in turn (TETRIS), up to the point where expected tokens per unit of time peak (TurboSpec), or the
 * step would pass its limit (SpecServe).
 */
export function chooseBudget(
  decodes: readonly Decode[],
  cost: StepCost,
  limits: BudgetLimits,
): Budget {
  const withDecodes = (start: StepShape): StepShape =>
    decodes.reduce((shape, { cached }) => withSequence(shape, cached, 1, 1), start);
  const plain = withDecodes(EMPTY_STEP);
  const withPrefill = withDecodes(limits.prefill);
  const plainMs = cost.predictMs(plain);
  let shape = withPrefill;
  let ms = cost.predictMs(shape);
  const prefillMs = ms - plainMs;

  const ranked = rankNodes(decodes);
  const allowed = ranked.slice(0, limits.maxNodes);
  let tokens = decodes.length;
  let best = { count: 0, tokensPerMs: tokens / plainMs };
  for (const [i, { owner, acceptProb, isRequired }] of allowed.entries()) {
    shape = withNodes(shape, 1, decodes[owner]!.cached);
    ms = Math.max(ms, cost.predictMs(shape));
    if (!isRequired && ms > limits.limitMs) break;
    tokens += acceptProb;
    const tokensPerMs = tokens / (ms - prefillMs);
    if (isRequired || tokensPerMs > best.tokensPerMs) best = { count: i + 1, tokensPerMs };
  }

  const nodes = decodes.map(() => 0);
  for (const { owner } of allowed.slice(0, best.count)) nodes[owner]!++;
  // Nodes are priced beside the prefill, which takes up the rows that would otherwise be cheap.
  const msWith = (count: number): number =>
    cost.predictMs(withNodes(withPrefill, count, plain.context / plain.sequences));
  const slopes = SLOPE_SPANS.map((span) => (msWith(best.count + span) - msWith(best.count)) / span);
  const nodeMs = Math.max(0, Math.min(...slopes));
  // If a limit or a bend in the cost curve left nodes out, the best of them sets the threshold.
  const leftOut = ranked[best.count]?.acceptProb ?? 0;
  const minAcceptProb = Math.min(
    1,
    Math.max(LOWEST_ACCEPT_PROB, nodeMs * best.tokensPerMs, leftOut),
  );
  const isCheap = (count: number): boolean =>
    (msWith(count) - msWith(0)) * best.tokensPerMs <= count * CHEAP_ACCEPT_PROB;
  let cheapNodes = MAX_CHEAP_NODES;
  while (cheapNodes > 0 && !isCheap(cheapNodes * decodes.length)) cheapNodes--;
  return { nodes, tokensPerMs: best.tokensPerMs, minAcceptProb, cheapNodes, nodeMs, plainMs };
}

interface RankedNode {
  /** The index of its sequence. */
  owner: number;
  acceptProb: number;
  isRequired: boolean;
}

/** The batch's nodes: first the required ones, and then the rest, likeliest first. */
function rankNodes(decodes: readonly Decode[]): RankedNode[] {
  const nodes: RankedNode[] = [];
  for (const [owner, { chances, minNodes }] of decodes.entries()) {
    for (const [node, acceptProb] of chances.entries()) {
      if (node < minNodes || acceptProb >= LOWEST_ACCEPT_PROB)
        nodes.push({ owner, acceptProb, isRequired: node < minNodes });
    }
  }
  return nodes.sort(
    (a, b) => Number(b.isRequired) - Number(a.isRequired) || b.acceptProb - a.acceptProb,
  );
}
