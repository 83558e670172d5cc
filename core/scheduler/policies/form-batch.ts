/**
 * Decides which sequences share the next step, and how long it may take (WISP, SpecServe). Those that
 * cannot wait always go. The rest follow by value for cost, for as long as the step stays within the
 * tightest limit that can be met. A limit that cannot be met binds nobody.
 */
import type { Deadline } from "./deadline.ts";
import { EMPTY_STEP, type StepCost, type StepShape, withPart } from "./step-cost.ts";

export interface Claim {
  deadline: Deadline;
  cached: number;
  /** Its own row, and the nodes that it is owed. */
  rows: number;
}

export interface Batch<C extends Claim> {
  members: C[];
  limitMs: number;
}

/** Others' deadlines keep a sequence with none of its own out for this many steps' time at most. */
const MAX_STEPS_OUT = 2;

export function formBatch<C extends Claim>(claims: C[], cost: StepCost, now: number): Batch<C> {
  const limits = claims.map(({ deadline }) => deadline.stepLimitMs(now)).filter(Number.isFinite);
  if (limits.length === 0) return { members: claims, limitMs: Number.POSITIVE_INFINITY };

  const fullMs = cost.predictMs(shapeOf(claims));
  const canWait = ({ deadline }: C): boolean => {
    const leadMs = deadline.leadMs(now);
    if (leadMs === undefined) return deadline.idleMs(now) < (MAX_STEPS_OUT - 1) * fullMs;
    return leadMs > 2 * fullMs;
  };
  const members = claims.filter((claim) => !canWait(claim));
  let shape = shapeOf(members);
  const leastMs = cost.predictMs(members.length > 0 ? shape : shapeOf(claims.slice(0, 1)));
  const limitMs = Math.min(...limits.filter((limit) => limit >= leastMs));
  if (fullMs <= limitMs) return { members: claims, limitMs };

  const yieldPerMs = (claim: C): number =>
    claim.deadline.tokensPerStep / (cost.predictMs(shapeOf([claim], shape)) - leastMs + 1e-3);
  const optional = claims.filter(canWait).map((claim) => ({ claim, value: yieldPerMs(claim) }));
  for (const { claim } of optional.sort((a, b) => b.value - a.value)) {
    shape = shapeOf([claim], shape);
    if (members.length > 0 && cost.predictMs(shape) > limitMs) break;
    members.push(claim);
  }
  return { members, limitMs };
}

export function shapeOf(claims: readonly Omit<Claim, "deadline">[], start = EMPTY_STEP): StepShape {
  return claims.reduce((shape, { cached, rows }) => withPart(shape, cached, rows, rows), start);
}
