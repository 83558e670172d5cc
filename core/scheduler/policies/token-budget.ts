/**
 * Decides how many nodes of each draft to verify. The best candidates of the whole batch are taken
 * in turn (TETRIS), up to the point where expected tokens per unit of time peak (TurboSpec), or the
 * step would pass its limit (SpecServe).
 */
import { EMPTY_STEP, type StepCost, type StepShape, withNodes, withPart } from "./step-cost.ts";

export interface Bid {
  cached: number;
  /** In falling order. */
  chances: readonly number[];
  /** This many are verified whatever they cost. */
  minNodes: number;
}

export interface Terms {
  maxNodes: number;
  limitMs: number;
  /** The prompts that share the step. They change what a node costs, and not what time is worth. */
  prompts: StepShape;
}

export interface Budget {
  nodes: number[];
  /** The step's expected yield. */
  tokensPerMs: number;
  /** The chance at which a node pays for itself. */
  price: number;
  nodeMs: number;
  /** The step's time without any nodes or prompts. */
  plainMs: number;
}

export const NO_TERMS: Terms = {
  maxNodes: Number.POSITIVE_INFINITY,
  limitMs: Number.POSITIVE_INFINITY,
  prompts: EMPTY_STEP,
};

/**
 * The price of a node is the cheaper of its averages over these many more nodes. The long span
 * smooths over a kernel's steps, and the short one finds rows that cost next to nothing.
 */
const PRICE_SPANS = [2, 12];
/** No node is free, whatever the fit says. */
const MIN_PRICE = 0.004;

export function chooseBudget(bids: readonly Bid[], cost: StepCost, terms: Terms): Budget {
  const withBids = (start: StepShape): StepShape =>
    bids.reduce((shape, { cached }) => withPart(shape, cached, 1, 1), start);
  const plain = withBids(EMPTY_STEP);
  const plainMs = cost.predictMs(plain);
  let shape = withBids(terms.prompts);
  let ms = cost.predictMs(shape);
  const promptsMs = ms - plainMs;

  const ranked = rank(bids);
  const candidates = ranked.slice(0, terms.maxNodes);
  let tokens = bids.length;
  let best = { count: 0, tokensPerMs: tokens / plainMs };
  for (const [i, { owner, chance, isOwed }] of candidates.entries()) {
    shape = withNodes(shape, 1, bids[owner]!.cached);
    ms = Math.max(ms, cost.predictMs(shape));
    if (!isOwed && ms > terms.limitMs) break;
    tokens += chance;
    const tokensPerMs = tokens / (ms - promptsMs);
    if (isOwed || tokensPerMs > best.tokensPerMs) best = { count: i + 1, tokensPerMs };
  }

  const nodes = bids.map(() => 0);
  for (const { owner } of candidates.slice(0, best.count)) nodes[owner]!++;
  const msWith = (count: number): number =>
    cost.predictMs(withNodes(plain, count, plain.context / plain.sequences));
  const slopes = PRICE_SPANS.map((span) => (msWith(best.count + span) - msWith(best.count)) / span);
  const nodeMs = Math.max(0, Math.min(...slopes));
  // Where a limit or a bend in the curve ended the buying, the best node left over sets the price.
  const leftOver = ranked[best.count]?.chance ?? 0;
  const price = Math.min(1, Math.max(MIN_PRICE, nodeMs * best.tokensPerMs, leftOver));
  return { nodes, tokensPerMs: best.tokensPerMs, price, nodeMs, plainMs };
}

interface Candidate {
  owner: number;
  chance: number;
  isOwed: boolean;
}

function rank(bids: readonly Bid[]): Candidate[] {
  const candidates: Candidate[] = [];
  for (const [owner, { chances, minNodes }] of bids.entries()) {
    for (const [node, chance] of chances.entries()) {
      if (node < minNodes || chance >= MIN_PRICE)
        candidates.push({ owner, chance, isOwed: node < minNodes });
    }
  }
  return candidates.sort((a, b) => Number(b.isOwed) - Number(a.isOwed) || b.chance - a.chance);
}
