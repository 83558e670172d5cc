/**
 * Estimates acceptance probabilities for the mixture's most probable candidates. A softmax runs
 * over them and one class for all other tokens. Each score is the mixture's log-probability plus a
 * correction from a network with one hidden layer. The correction starts near zero, and is learnt
 * online from committed tokens only.
 */
import { noiseBits } from "../noise";
import { multiplyAdd, Span, sumOfLanes } from "../span";
import { candidateCount, symbols } from "./candidate-table";
import { Context } from "./context";
import { AT_CURSOR, describeCandidate, describeContext, FIRST_SHARED, NOISE } from "./features";
import { fastLog } from "./math";
import { mixtureProbability } from "./mixture";
import { Sequence } from "./sequence";
import { DIRECT, FEATURES, gradient, HIDDEN, INNER, OUTER } from "./weights";

export const SHORTLIST = 16;
/** A candidate whose score is this far below the best, in log-probability, is not ranked. */
const MAX_DEFICIT: f32 = 8;
/**
 * The weight of the sampler's Gumbel noise in a score. It is under 1 because the target adds that
 * noise to its true logits, which the drafter only estimates.
 */
const NOISE_WEIGHT: f32 = 0.8;

export let shortlisted = 0;
export const shortlist = Span.allocate<i32>(SHORTLIST);
export const acceptProbs = Span.allocate<f32>(SHORTLIST);
const scores = Span.allocate<f32>(SHORTLIST);
const features = Span.allocate<f32>(SHORTLIST * FEATURES);
const hidden = Span.allocate<f32>(SHORTLIST * HIDDEN);
const sharedFeatures = Span.allocate<f32>(FEATURES);
const sharedHidden = Span.allocate<f32>(HIDDEN);
const hiddenGradient = Span.allocate<f32>(HIDDEN);

export function initialiseRanker(weights: Span<f32>): void {
  weights[DIRECT + NOISE] = NOISE_WEIGHT;
  weights[DIRECT + AT_CURSOR] = 0.5;
  // Random initial weights break the symmetry between hidden units.
  for (let i = INNER; i < OUTER; i++) weights[i] = (<f32>noiseBits(1, i) / 4294967296 - 0.5) * 0.6;
}

/** Fills `shortlist` and `acceptProbs` from the last `mix`. */
export function rank(sequence: Sequence, context: Context): void {
  const weights = sequence.weights;
  const key = sequence.noiseKeyAt(context.end);
  chooseShortlist(sequence, key);
  describeContext(sequence, context, sharedFeatures);
  sharedHidden.clear(HIDDEN);
  project(weights, sharedFeatures, FIRST_SHARED, FEATURES, sharedHidden);

  let rest: f32 = 1;
  let total: f32 = 0;
  for (let i = 0; i < shortlisted; i++) {
    const probability = mixtureProbability(shortlist[i]);
    const noise = centredNoise(sequence, key, shortlist[i]);
    const own = features.from(i * FEATURES);
    own.copy(sharedFeatures, FEATURES);
    describeCandidate(sequence, context, shortlist[i], probability, noise, own);
    acceptProbs[i] = probability * Mathf.exp(correction(weights, own, hidden.from(i * HIDDEN)));
    rest -= probability;
    total += acceptProbs[i];
  }
  total += max<f32>(rest, 1e-4);
  for (let i = 0; i < shortlisted; i++) acceptProbs[i] /= total;
}

/** Adds the ranker's gradient for the log-likelihood of `actual`, the committed candidate. */
export function addRankerGradient(weights: Span<f32>, actual: i32): void {
  for (let i = 0; i < shortlisted; i++) {
    const error = <f32>(shortlist[i] === actual) - acceptProbs[i];
    if (abs(error) < 1e-3) continue;
    const own = features.from(i * FEATURES);
    const active = hidden.from(i * HIDDEN);
    addScaled(gradient.from(DIRECT), own, error, FEATURES);
    addScaled(gradient.from(OUTER), active, error, HIDDEN);
    for (let unit = 0; unit < HIDDEN; unit += 4) {
      const isOn = f32x4.gt(active.read4(unit), f32x4.splat(0));
      hiddenGradient.write4(unit, v128.and(weights.read4(OUTER + unit), isOn));
    }
    for (let f = 0; f < FEATURES; f++) {
      if (own[f] !== 0)
        addScaled(gradient.from(INNER + f * HIDDEN), hiddenGradient, error * own[f], HIDDEN);
    }
  }
}

/** Keeps the SHORTLIST candidates with the highest scores, by insertion sort. */
function chooseShortlist(sequence: Sequence, key: u64): void {
  shortlisted = 0;
  for (let candidate = 1; candidate < candidateCount; candidate++) {
    const logProbability = fastLog(max<f32>(mixtureProbability(candidate), 1e-30));
    const score = logProbability + NOISE_WEIGHT * centredNoise(sequence, key, candidate);
    if (shortlisted === SHORTLIST && score <= scores[SHORTLIST - 1]) continue;
    let at = min(shortlisted, SHORTLIST - 1);
    shortlisted = at + 1;
    for (; at > 0 && scores[at - 1] < score; at--) {
      scores[at] = scores[at - 1];
      shortlist[at] = shortlist[at - 1];
    }
    scores[at] = score;
    shortlist[at] = candidate;
  }
  while (shortlisted > 2 && scores[shortlisted - 1] < scores[0] - MAX_DEFICIT) shortlisted--;
}

/** Returns the Gumbel noise that the sampler will add to this candidate, minus the noise's mean. */
function centredNoise(sequence: Sequence, key: u64, candidate: i32): f32 {
  if (sequence.temperature === 0) return 0;
  const uniform = (<f32>(noiseBits(key, symbols[candidate] - 1) >> 9) + 0.5) / 8388608;
  const exponential = uniform < 0.02 ? uniform : -fastLog(1 - uniform);
  return -fastLog(exponential) - 0.5772;
}

function correction(weights: Span<f32>, own: Span<f32>, active: Span<f32>): f32 {
  active.copy(sharedHidden, HIDDEN);
  project(weights, own, 0, FIRST_SHARED, active);
  let sum = f32x4.splat(0);
  for (let unit = 0; unit < HIDDEN; unit += 4) {
    const rectified = f32x4.pmax(active.read4(unit), f32x4.splat(0));
    active.write4(unit, rectified);
    sum = multiplyAdd(rectified, weights.read4(OUTER + unit), sum);
  }
  for (let f = 0; f < FEATURES; f += 4)
    sum = multiplyAdd(own.read4(f), weights.read4(DIRECT + f), sum);
  return max<f32>(-20, min<f32>(20, sumOfLanes(sum)));
}

function project(weights: Span<f32>, input: Span<f32>, from: i32, to: i32, into: Span<f32>): void {
  for (let f = from; f < to; f++) {
    if (input[f] !== 0) addScaled(into, weights.from(INNER + f * HIDDEN), input[f], HIDDEN);
  }
}

/** Adds `factor` × `values` to `into`. `length` must be a multiple of 16. */
function addScaled(into: Span<f32>, values: Span<f32>, factor: f32, length: i32): void {
  const scale = f32x4.splat(factor);
  for (let i = 0; i < length; i += 16) {
    into.write4(i, multiplyAdd(values.read4(i), scale, into.read4(i)));
    into.write4(i + 4, multiplyAdd(values.read4(i + 4), scale, into.read4(i + 4)));
    into.write4(i + 8, multiplyAdd(values.read4(i + 8), scale, into.read4(i + 8)));
    into.write4(i + 12, multiplyAdd(values.read4(i + 12), scale, into.read4(i + 12)));
  }
}
