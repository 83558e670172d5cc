import { findChild, type Hint, ROOT } from "../core/protocol/draft.ts";
import type { Scored } from "../core/protocol/tokens.ts";
import type { ScheduledSequence, VerifyResult } from "../core/scheduler/model.ts";
import { softmax } from "../core/util/statistics.ts";
import { addBias, createPenalties } from "./penalties.ts";
import type { Draw, Sampler } from "./sampler.ts";

/** Gives one row of logits. The rows are those of a sequence's tokens, and then of its tree. */
export type RowLogits = (row: number) => Float32Array;

/**
 * Chooses the token at one position of an answer from `sampler.logits`, or returns undefined if
 * those are not a distribution. A draft token is accepted if it is the one chosen. A rule serves one
 * walk down a tree, and is called once for each position in turn.
 */
export type AcceptanceRule = (sampler: Sampler, draw: Draw, position: number) => number | undefined;

/** The default rule. Every token is the target's own seeded sample, so no draft can change the text. */
export const matchRule: AcceptanceRule = (sampler, draw, position) =>
  sampler.sample(draw, position);

/**
 * Verifies a draft tree against the target's logits: chooses a token at the root, descends while a
 * child holds the chosen token, and stops at the first miss. It also scores prompt tokens if asked.
 */
export function verifyTree(
  sampler: Sampler,
  sequence: Omit<ScheduledSequence, "cache" | "acceptance">,
  rowLogits: RowLogits,
  rule: AcceptanceRule = matchRule,
): VerifyResult {
  const { tokens, tree, draw, top, hints } = sequence;
  const following = sequence.following.map((token, row) =>
    score(sampler, rowLogits(row), token, top),
  );
  const result: VerifyResult = { path: [], sampled: [], following, hints: [] };
  if (!draw) return result;

  const penalties = createPenalties(draw);
  for (let node: number | undefined = ROOT; node !== undefined; ) {
    const logits = rowLogits(tokens.length + node);
    sampler.logits.set(logits);
    addBias(sampler.logits, draw.sampling);
    penalties?.apply(sampler.logits);
    if (draw.masks) sampler.applyMask(draw.masks[node + 1]!);
    const token = rule(sampler, draw.sampling, draw.position + result.sampled.length);
    if (token === undefined) return { path: [], sampled: [], following, hints: [] };

    if (hints > 0) result.hints.push(findHints(sampler, hints));
    result.sampled.push(score(sampler, logits, token, top));
    penalties?.add(token);
    node = findChild(tree, node, token);
    if (node !== undefined) result.path.push(node);
  }
  return result;
}

/**
 * The likeliest tokens, with probabilities normalised among themselves. Their true probabilities
 * would take a pass over the whole row, and give no better drafts.
 */
function findHints(sampler: Sampler, count: number): Hint[] {
  const { logits } = sampler;
  const tokens = sampler.top(count).filter((token) => logits[token]! > Number.NEGATIVE_INFINITY);
  const shares = softmax(tokens.map((token) => logits[token]!));
  return tokens.map((token, rank) => [token, shares[rank]!]);
}

/** A token's log-probability and its `top` alternatives, from the logits before bias, penalties and mask. */
function score(sampler: Sampler, logits: Float32Array, token: number, top?: number): Scored {
  if (top === undefined) return { token, logprob: 0, top: [] };
  sampler.logits.set(logits);
  const total = sampler.logSumExp();
  return {
    token,
    logprob: logits[token]! - total,
    top: sampler.top(top).map((other) => [other, logits[other]! - total]),
  };
}

/** Views a flat array as rows of `length`, the first of which is row number `firstRow`. */
export function viewRows(logits: Float32Array, length: number, firstRow: number): RowLogits {
  return (row) => logits.subarray((row - firstRow) * length, (row - firstRow + 1) * length);
}
