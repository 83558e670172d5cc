/**
 * Decides how many nodes of each draft to verify. The best candidates of the whole batch are taken
 * in turn (TETRIS), up to the point where expected tokens per unit of time peak (TurboSpec).
 */
import { EMPTY_STEP, type StepCost, type StepShape, withPart } from "./step-cost.ts";

export interface Bid {
  cached: number;
  /** In falling order. */
  chances: readonly number[];
  /** This many are verified whatever they cost. */
  minNodes: number;
}

export interface Budget {
  nodes: number[];
  /** The step's expected yield. */
  tokensPerMs: number;
  /** The chance at which a node pays for itself. */
  price: number;
  /** The step's time without any nodes. */
  plainMs: number;
}

/** Nodes over which the price is averaged: neighbouring slopes differ by noise. */
const PRICE_SPAN = 12;
/** No node is free, whatever the fit says. */
const MIN_PRICE = 0.004;

export function chooseBudget(bids: readonly Bid[], cost: StepCost, maxNodes: number): Budget {
  const candidates = bids
    .flatMap(({ chances, minNodes }, owner) =>
      chances.map((chance, node) => ({ owner, chance, isOwed: node < minNodes })),
    )
    .sort((a, b) => Number(b.isOwed) - Number(a.isOwed) || b.chance - a.chance)
    .slice(0, maxNodes);

  const plain = bids.reduce((shape, { cached }) => withPart(shape, cached, 1, 1), EMPTY_STEP);
  const plainMs = cost.predictMs(plain);
  let [shape, ms, tokens] = [plain, plainMs, bids.length];
  let best = { count: 0, tokensPerMs: tokens / ms, shape };
  for (const [i, { owner, chance, isOwed }] of candidates.entries()) {
    if (!isOwed && chance < MIN_PRICE) break;
    shape = withNodes(shape, 1, bids[owner]!.cached);
    ms = Math.max(ms, cost.predictMs(shape));
    tokens += chance;
    if (isOwed || tokens / ms > best.tokensPerMs)
      best = { count: i + 1, tokensPerMs: tokens / ms, shape };
  }

  const nodes = bids.map(() => 0);
  for (const { owner } of candidates.slice(0, best.count)) nodes[owner]!++;
  const larger = withNodes(best.shape, PRICE_SPAN, plain.context / plain.sequences);
  const nodeMs = (cost.predictMs(larger) - cost.predictMs(best.shape)) / PRICE_SPAN;
  const price = Math.min(1, Math.max(MIN_PRICE, nodeMs * best.tokensPerMs));
  return { nodes, tokensPerMs: best.tokensPerMs, price, plainMs };
}

function withNodes(shape: StepShape, nodes: number, cached: number): StepShape {
  return {
    ...shape,
    rows: shape.rows + nodes,
    logitRows: shape.logitRows + nodes,
    attended: shape.attended + nodes * cached,
  };
}
