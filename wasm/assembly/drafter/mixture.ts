/**
 * Interpolates the levels' counts into one next-token distribution. Each level, from the most
 * reliable down, takes a share (its gate) of the remaining probability. A gate starts at the
 * Witten-Bell estimate, n / (n + b × distinct), and is then learnt online.
 */
import { multiplyAdd, Span, sumOfLanes } from "../span";
import { distinct, getCounts, LEVELS, occurrences, totals } from "./candidate-table";
import {
  ANYWHERE_IN_TEXT,
  HINTED,
  isStoreLevel,
  NEAR_CURSOR,
  STORE_GAPPED,
  STORE_GAPPED_LONG,
  TEXT_GAPPED,
  TEXT_GAPPED_LONG,
} from "./evidence";
import { fastLog } from "./math";
import { GATE_INPUTS, GATES, gradient } from "./weights";

/** One symbol's share of the probability that no level took. */
const UNSEEN: f32 = 1e-3;

const inputs = Span.allocate<f32>(LEVELS * GATE_INPUTS);
const gates = Span.allocate<f32>(LEVELS);
/** The probability that one count contributes, for each level. */
const probPerCount = Span.allocate<f32>(LEVELS);
export let leftOver: f32 = 0;

export function initialiseGates(weights: Span<f32>): void {
  for (let level = 0; level < LEVELS; level++) {
    const gate = weights.from(GATES + level * GATE_INPUTS);
    gate[0] = -Mathf.log(initialEscape(level));
    gate[1] = 1;
    gate[2] = -1;
  }
}

/** Returns Witten-Bell's b. The larger it is, the more probability a level leaves to later ones. */
function initialEscape(level: i32): f32 {
  if (level === NEAR_CURSOR || level === STORE_GAPPED || level === TEXT_GAPPED) return 12;
  if (level === STORE_GAPPED_LONG || level === TEXT_GAPPED_LONG || level === ANYWHERE_IN_TEXT)
    return 6;
  if (level === HINTED) return 0.5;
  return isStoreLevel(level) ? 3 : 2.5;
}

/** Computes each level's gate from the counts in the candidate table. */
export function mix(weights: Span<f32>): void {
  leftOver = 1;
  for (let level = 0; level < LEVELS; level++) {
    gates[level] = probPerCount[level] = 0;
    if (totals[level] === 0) continue;
    const at = level * GATE_INPUTS;
    const isLone = <f32>(distinct[level] === 1);
    const input = f32x4(1, fastLog(occurrences[level]), fastLog(distinct[level]), isLone);
    inputs.write4(at, input);
    const logOdds = sumOfLanes(f32x4.mul(input, weights.read4(GATES + at)));
    gates[level] = 1 / (1 + Mathf.exp(-min<f32>(logOdds, 8)));
    probPerCount[level] = (leftOver * gates[level]) / totals[level];
    leftOver *= 1 - gates[level];
  }
}

/** Returns a candidate's probability under the last `mix`. */
export function mixtureProbability(candidate: i32): f32 {
  const counts = getCounts(candidate);
  let sum = f32x4.splat(0);
  for (let level = 0; level < LEVELS; level += 4) {
    sum = multiplyAdd(counts.read4(level), probPerCount.read4(level), sum);
  }
  return sumOfLanes(sum) + leftOver * UNSEEN * UNSEEN;
}

/** Sets the gates' gradient for the log-likelihood of `actual`, the committed candidate. */
export function addGateGradient(actual: i32): void {
  const counts = getCounts(actual);
  let below = max<f32>(leftOver * UNSEEN, 1e-20);
  const probability = mixtureProbability(actual) + below;
  for (let level = LEVELS - 1; level >= 0; level--) {
    if (totals[level] === 0) continue;
    const own = counts[level] * probPerCount[level];
    const slope = (own * (1 - gates[level]) - below * gates[level]) / probability;
    const at = level * GATE_INPUTS;
    gradient.write4(GATES + at, f32x4.mul(inputs.read4(at), f32x4.splat(slope)));
    below += own;
  }
}
