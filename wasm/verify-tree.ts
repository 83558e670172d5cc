/**
 * Verifies a tree against its logits: sample at the root, descend while a child equals the sample,
 * and stop at the first miss. By the match rule every token is the target's own draw, so no draft
 * can bias the output. A sampled draft's tokens are tried by rejection sampling instead.
 */

import { findChild, type Hint, ROOT } from "../core/protocol/draft.ts";
import type { ScheduledSequence, Scored, VerifyResult } from "../core/scheduler/model.ts";
import { softmax } from "../core/util/statistics.ts";
import { addBias, penaltiesFor } from "./penalties.ts";
import type { Sampler } from "./sampler.ts";

/** Rows are those of the part's tokens, and then of its tree. */
export type LogitsOf = (row: number) => Float32Array;

export function verifyTree(
  sampler: Sampler,
  part: Omit<ScheduledSequence, "cache">,
  logitsOf: LogitsOf,
): VerifyResult {
  const { tokens, tree, draw, top, sampledDraft } = part;
  const following = part.following.map((token, row) => score(sampler, logitsOf(row), token, top));
  const verdict: VerifyResult = { path: [], sampled: [], following, hints: [] };
  if (!draw) return verdict;

  const penalties = penaltiesFor(draw);
  // The sampled draft may hold nodes that were not bought. They are still tried.
  let proposed = ROOT;
  for (let node: number | undefined = ROOT; node !== undefined; ) {
    const logits = logitsOf(tokens.length + node);
    const position = draw.position + verdict.sampled.length;
    sampler.logits.set(logits);
    addBias(sampler.logits, draw.sampling);
    penalties?.apply(sampler.logits);
    const proposal = sampledDraft?.proposals?.[proposed + 1];
    const draws = sampledDraft?.tokens.filter((_, one) => sampledDraft.parents[one] === proposed);
    const token = proposal?.length
      ? sampler.resample(draw.sampling, position, draws!, proposal)
      : sampler.sample(draw.sampling, position);
    if (token === undefined) return { path: [], sampled: [], following, hints: [] };

    if (part.hints > 0) verdict.hints.push(likeliest(sampler, part.hints));
    verdict.sampled.push(score(sampler, logits, token, top));
    penalties?.add(token);
    node = findChild(tree, node, token);
    if (node !== undefined) verdict.path.push(node);
    if (sampledDraft) proposed = findChild(sampledDraft, proposed, token)!;
  }
  return verdict;
}

/** Their true probabilities would take a pass over the whole row, and draft no better. */
function likeliest(sampler: Sampler, count: number): Hint[] {
  const { logits } = sampler;
  const tokens = sampler.top(count);
  const shares = softmax(tokens.map((token) => logits[token]!));
  return tokens.map((token, rank) => [token, shares[rank]!]);
}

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

export function rowsOf(logits: Float32Array, length: number, firstRow: number): LogitsOf {
  return (row) => logits.subarray((row - firstRow) * length, (row - firstRow + 1) * length);
}
